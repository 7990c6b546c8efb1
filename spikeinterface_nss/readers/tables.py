"""Reads small tables as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

#: The first of these that divides a table into columns is taken. A space stands for any run of blanks.
DELIMITERS = ("\t", ";", ",", "|", " ")
#: A table may have this many more rows of text than of numbers.
MAX_TITLE_ROWS = 20
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,. '’]\d{3})+")
_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?)"
)


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


class Table(NamedTuple):
    path: Path
    delimiter: str
    header: list[str]  # empty if there is none
    rows: list[Row]  # each is as wide as the header, at least

    def column(self, *names: str) -> int | None:
        """The place of the first of these that the header has."""
        header = list(map(plain, self.header))
        return next((header.index(name) for name in map(plain, names) if name in header), None)

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"Line {row.line} of {self.path} has {cell!r} where a number should be.")
        cell = cell.replace("\N{MINUS SIGN}", "-")
        if "," in cell and "." in cell:  # the first marks thousands
            cell = cell.replace(min(",.", key=cell.index), "")
        elif cell.count(",") > 1 or (self.delimiter == "," and _THOUSANDS.fullmatch(cell)):
            cell = cell.replace(",", "")
        return float(cell.replace(".", "") if cell.count(".") > 1 else cell.replace(",", "."))

    def check_commas(self, column: int) -> None:
        """Raise, if a column's commas could all mark thousands as well as decimals."""
        rows = [row for row in self.rows if "," in row.cells[column]]
        if rows and self.delimiter not in ",;" and all(_THOUSANDS.fullmatch(row.cells[column]) for row in rows):
            raise ValueError(
                f"Line {rows[0].line} of {self.path} has {rows[0].cells[column]!r}, whose comma may mark thousands or "
                "decimals. Save the numbers without commas."
            )

    def whole_number(self, row: Row, column: int) -> int:
        """A spreadsheet may have marked its thousands."""
        if _THOUSANDS.fullmatch(row.cells[column]):
            return int(re.sub(r"\D", "", row.cells[column]))
        value = self.number(row, column)
        if value % 1:
            raise ValueError(f"Line {row.line} of {self.path} has {value:g} where a whole number should be.")
        return int(value)


def plain(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.lower())


def read_named(path: Path, *needed: Sequence[str]) -> Table:
    """A table whose header has one of each of the ``needed`` names. Lines above the header are passed over."""

    def is_header(cells: list[str]) -> bool:
        return all(set(map(plain, names)) & set(map(plain, cells)) for names in needed)

    for delimiter, rows in _readings(path):
        start = _first(rows, is_header)
        if start is not None:
            return _table(path, delimiter, rows[start].cells, [row for row in rows[start:] if not is_header(row.cells)])
    raise ValueError(f"{path} has no header with the columns {' and '.join(names[0] for names in needed)}.")


def read_numeric(path: Path) -> Table:
    """A table of numbers, perhaps with columns of text. Its header is the row just above them, if that is as wide."""
    tables = [table for delimiter, rows in _readings(path) if (table := _numeric_part(path, delimiter, rows))]
    if not tables:
        raise ValueError(f"{path} holds no numbers.")
    # A reading in which the header fits tells a decimal comma from a delimiter.
    return max(
        tables,
        key=lambda table: (_widest(table.rows) > 1 and bool(table.header), bool(table.header), _widest(table.rows)),
    )


def _numeric_part(path: Path, delimiter: str, rows: list[Row]) -> Table | None:
    """From the first row that has a number where most rows have their first."""
    firsts = [_first_number(row.cells) for row in rows]
    counts = Counter(column for column in firsts if column is not None)
    if 2 * counts.total() < len(rows) - MAX_TITLE_ROWS or not counts:
        return None
    column = max(counts, key=lambda column: (counts[column], -column))
    start = firsts.index(column)
    header = rows[start - 1].cells if start else []
    header = header[1:] if header[:1] == ["#"] else header
    is_header = len(header) >= _widest(rows[start:]) and _first_number(header) is None
    return _table(path, delimiter, header if is_header else [], rows[start:])


def _first_number(cells: list[str]) -> int | None:
    return next((column for column, cell in enumerate(cells) if _NUMBER.fullmatch(cell)), None)


def _widest(rows: list[Row]) -> int:
    return max((len(row.cells) for row in rows), default=0)


def decoded(data: bytes) -> str:
    """In whatever encoding an editor saved it."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")


def _readings(path: Path) -> list[tuple[str, list[Row]]]:
    """The rows that are not empty, by each delimiter."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is no file.")
    text = decoded(path.read_bytes())
    readings = []
    for delimiter in DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, _trimmed(cells)) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"{path} is not a table of text: {error}.") from None
        readings.append((delimiter, [row for row in rows if row.cells]))
    return readings


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _first(rows: list[Row], is_wanted: Callable[[list[str]], bool]) -> int | None:
    return next((index for index, row in enumerate(rows) if is_wanted(row.cells)), None)


def _table(path: Path, delimiter: str, header: list[str], rows: list[Row]) -> Table:
    rows = [row for row in rows if not row.cells[0].startswith("#")]
    padded = [Row(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]
    return Table(path, delimiter, header, padded)


def cell_as_text(cell: str) -> str:
    """A spreadsheet would run a cell that began like a formula, so such a one follows an apostrophe."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell
