"""Opens a file of any known format as a table. The format is told by the content, never by the name."""

import gzip
import io
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from vpp.series.files.cells import Table
from vpp.series.files.choice import Choice, option
from vpp.series.files.formats.delimited import read_delimited
from vpp.series.files.limits import MOST_BYTES, MOST_TREE_BYTES, check_limit
from vpp_drivers.config.text import decode, read_bytes
from vpp_drivers.errors import InputError

__all__ = ["Table", "parse_table", "read_table"]

_DAMAGE = (pa.ArrowException, zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)
_MOST_PACKED = 200  # times smaller; tables pack to about a tenth


def read_table(path: Path, choice: Choice | None = None, may_be_empty: bool = False) -> Table:
    """`may_be_empty` is for a list of things, of which a header alone says that there are none."""
    return parse_table(read_bytes(path, MOST_BYTES), str(path), choice or Choice(), may_be_empty)


def parse_table(data: bytes, name: str, choice: Choice, may_be_empty: bool = False) -> Table:
    check_limit(name, len(data), MOST_BYTES, "bytes")
    try:
        table = _by_format(_unpacked(data, name), name, choice)
    except _DAMAGE as error:
        raise InputError(name, f"it is not a readable table ({str(error)[:200]!r})", "Export it again.") from None
    if not (len(table) or may_be_empty):
        raise InputError(name, "the table has no rows", "Add rows below the header.")
    return replace(table, choice=choice)


def _unpacked(data: bytes, name: str) -> bytes:
    """Several publishers hand out their one table in an archive."""
    most_bytes = min(MOST_BYTES, max(MOST_TREE_BYTES, _MOST_PACKED * len(data)))
    if data.startswith(b"\x1f\x8b"):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(most_bytes + 1)
        check_limit(name, len(data), most_bytes, "bytes when unpacked")
    elif data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "[Content_Types].xml" in archive.namelist():  # a workbook
            return data
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        if len(members) != 1 or members[0].flag_bits & 1:
            raise InputError(name, "the archive is not of one open table", "Give the table itself, as CSV or xlsx.")
        check_limit(name, members[0].file_size, most_bytes, "bytes when unpacked")
        with archive.open(members[0]) as member:
            return member.read(members[0].file_size)
    return data


def _by_format(data: bytes, name: str, choice: Choice) -> Table:
    """Each format's libraries are imported only when it is met."""
    if data.startswith(b"PAR1"):
        from vpp.series.files.formats.parquet import read_parquet

        return read_parquet(data, name)
    if data.startswith(b"PK\x03\x04"):
        from vpp.series.files.formats.workbook import read_workbook

        return read_workbook(data, name, choice.sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(name, "it is an old or a locked Excel workbook", "Save it as xlsx or CSV, with no password.")

    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?:iso|windows)[\w-]+)", data, re.IGNORECASE)
    encoding = choice.encoding or (declared[1].decode() if declared else None)
    text = decode(data, name, encoding, f"Save it as UTF-8, or give {option('encoding', 'cp1250')} or the like.")
    if re.match(rb"\s*<", text):
        from vpp.series.files.formats.markup import read_markup

        return read_markup(text, name)
    if re.match(rb"\s*(\{|\[\s*[\[\]{\"\d])", text):
        from vpp.series.files.formats.json_records import read_json

        return read_json(text, name)
    if re.match(rb'[\s,;]*"?(100"?[,;\t]"?NEM1[23]|200"?[,;\t]"?\w{10}"?[,;\t]"?[A-Z]\d)', text):
        from vpp.series.files.formats.nem12 import read_nem12

        return read_nem12(text, name)
    return read_delimited(text, name)
