import pytest

from tests.support.build import UTC
from vpp.connectors.desk_files import DeskFolder
from vpp_drivers.errors import InputError


@pytest.mark.parametrize("text", ["market,time,award_kw", "market,time,end,offer_kw,price,award_kw\r\n\r\n"])
def test_a_header_alone_means_that_there_are_no_awards(tmp_path, text):
    (tmp_path / "awards.csv").write_text(text)
    assert DeskFolder(tmp_path, UTC).new_awards() == {}


def test_a_line_that_is_not_the_header_is_refused(tmp_path):
    (tmp_path / "awards.csv").write_text("export failed\n")
    with pytest.raises(InputError, match="no column 'market'"):
        DeskFolder(tmp_path, UTC).new_awards()
