"""Reading and writing tables as spreadsheets and course systems save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


class CourseError(ValueError):
    """Something that the instructor must put right; the message says what."""


def key(heading: str) -> str:
    """Return a column's heading without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise CourseError(f"{path} is a spreadsheet file: save it as 'CSV UTF-8' first")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 8:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    # Text in a legacy code page is almost never valid UTF-8, so UTF-8 is safe to try first.
    for name in [marked] if marked else ["utf-8", *filter(None, [encoding])]:
        try:
            return data.decode(name)
        except LookupError:
            raise CourseError(f"--encoding {name} is not an encoding that Python knows") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
    raise CourseError(
        f"{path}, line {line}, is not {name} text. Save it as 'CSV UTF-8', or name its code page, "
        "as in --encoding cp1252 (Western European Windows)"
    )


def _clean(cell: str) -> str:
    """Undo what keeps a cell as text in a spreadsheet: ``="007"`` or a leading apostrophe."""
    cell = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFC", cell))
    cell = cell.replace("\xa0", " ").strip()
    return re.sub(r"""^="(.*)"$|^'(?=[-=+@\d])""", r"\1", cell)


def read_sheet(
    path: Path, marks: Collection[str], encoding: str | None = None
) -> list[tuple[int, dict[str, str]]]:
    """Return the rows under a table's header, each with its line number.

    The header is the first row with a cell whose `key` is in ``marks``. Title rows, blank rows
    and repeats of the header are passed over. Commas, semicolons, tabs or bars separate cells.
    """
    text, tables = _decode(path, encoding), []
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise CourseError(f"{path}, line {reader.line_num}: {error}") from None
        found = [i for i, (_, row) in enumerate(rows) if any(key(c) in marks for c in row)]
        if found:
            tables.append(rows[found[0] :])
    if not tables:
        raise CourseError(f"{path} has no header row with a column such as {next(iter(marks))!r}")
    (_, header), *body = max(tables, key=lambda table: len(table[0][1]))
    header = [name or f"column {i + 1}" for i, name in enumerate(header)]
    if len(set(map(key, header))) < len(header):
        raise CourseError(f"{path} has two columns with one heading: {', '.join(header)}")
    result = []
    for line, row in body:
        if any(row[len(header) :]):
            raise CourseError(f"{path}, line {line}, has more cells than the header: add quotes")
        cells = dict(zip(header, [*row, *[""] * len(header)], strict=False))
        if any(cell and cell != name for name, cell in cells.items()):
            result.append((line, cells))
    return result


def write_sheet(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Replace a CSV file in one step. Text that a spreadsheet would run gets an apostrophe."""

    def safe(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.10g}"
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    draft = path.with_name(f".{path.name}.new")
    with draft.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(safe, columns))
        writer.writerows([safe(row.get(name)) for name in columns] for row in rows)
    draft.replace(path)
