import pytest

from vpp_drivers.errors import InputError
from vpp_drivers.simulator.bench import Replay


def test_a_capture_is_served_as_it_is(tmp_path, connect):
    (tmp_path / "capture.txt").write_text("# SunS\r\n[0]: \t0x5375\r\n\r\n[1]:  0x6E53\r\n")
    with Replay(tmp_path / "capture.txt") as replay:
        wire = connect(replay.address)
        assert [wire.read(0, 2), wire.read(0, 3), wire.read(40000), wire.write(0, 1)] == [[0x5375, 0x6E53], 2, 2, 2]
        assert [write.address for write in replay.writes] == [0]


def test_a_real_solaredge_shows_its_power(shared, connect):
    with Replay(shared / "data" / "sunspec" / "solaredge.txt") as replay:
        assert connect(replay.address).read(83, 2) == [24_767, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[0]: 0x1\n[1] = 5\n", "capture.txt, line 2: .* is not a register"),
        ("[65536]: 0x1\n", "capture.txt, line 1"),
        ("[0]: 0x12345\n", "capture.txt, line 1"),
        ("[0]: 0x1\n[0]: 0x2\n", "line 2: register 0 has two values"),
        ("# nothing\n", "capture.txt: it holds no registers"),
    ],
)
def test_a_bad_capture_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "capture.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        Replay(tmp_path / "capture.txt")
