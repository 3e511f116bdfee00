import pytest

from tests.fuzz.targets import TARGETS, is_taken


@pytest.mark.parametrize("target", TARGETS)
def test_a_spoiled_input_is_taken_or_refused_in_one_line(tmp_path, target):
    taken = {is_taken(target, seed, tmp_path / str(seed)) for seed in range(TARGETS[target][1])}
    assert True in taken
    assert False in taken or target in ("extremes", "service")
