"""The most that is read of one file, well above real use."""

from vpp_drivers.errors import InputError

MOST_BYTES = 4 * 2**30  # of a CSV or Parquet file, packed or unpacked
MOST_TREE_BYTES = 256 * 2**20  # of JSON, XML or an unpacked workbook, which take many times their size in memory
MOST_CELLS = 1_000_000_000  # of a Parquet file, where a few bytes can stand for any number
MOST_TREE_CELLS = 20_000_000  # of a table made from JSON, XML or a workbook
MOST_COLUMNS = 50_000
DEEPEST = 64  # levels of JSON or XML


def check_limit(name: str, count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(name, f"it has more than the limit of {most:,} {what}", "Export only the part that is needed.")
