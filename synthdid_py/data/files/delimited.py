"""Split CSV and TSV files into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from synthdid_py.data.files.decode import decode
from synthdid_py.data.files.formats import check_delimited
from synthdid_py.data.files.grid import HEAD, Grid, clean_name, find_header, trim
from synthdid_py.errors import OptionError, SynthdidError, count
from synthdid_py.notes import Note, warning

_SEPARATORS = "\t;|,"  # a comma comes last, since it also stands within numbers and names


def read_delimited(
    content: bytes,
    name: str,
    sep: str | None,
    encoding: str | None,
    header_row: int | None,
    note: Callable[[Note], None],
) -> Grid:
    """Read a text file's table."""
    sep = "\t" if sep in ("tab", r"\t") else sep
    if sep is not None and not (isinstance(sep, str) and re.fullmatch(r"[\t !#-~]", sep)):
        raise OptionError(f"sep={sep!r} must be one character, such as ';', or 'tab'.")
    text = decode(content, name, encoding, note)
    check_delimited(text, name)
    if declared := re.match(r'"?sep=([\t -~])"?[,;\t]*(?=\n)', text):  # a hint to Excel
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _sniff(text, name)
    head = list(islice(_records(text, sep, name), HEAD + (header_row or 0)))
    header = find_header([row for _, _, row in head], name, header_row, note)
    line, end, titles = head[header]
    names = [clean_name(title) for title in titles]
    columns = _split_quickly(text[end:], sep, len(names)) or _split(
        text[end:], sep, names, name, line
    )
    if '"' in text:
        _check_quotes(names, columns, sep, note)
    columns = [pc.utf8_trim_whitespace(column) for column in columns]
    return trim(Grid(names, columns, [None] * len(names), sep == ","), note)


def _records(text: str, sep: str, name: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each record after the line and the character at which it ends."""
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in re.finditer(r".*\n|.+", text):
            end = line.end()
            yield line[0]

    reader = csv.reader(lines(), delimiter=sep, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, end, row
    except csv.Error as error:
        raise SynthdidError(f"{name} has a quotation mark that is never closed.") from error


def _sniff(text: str, name: str) -> str:
    """Choose the separator that gives the most rows one width.

    ``csv.Sniffer`` is misled by titles and decimal commas.
    """
    start = text[:100_000]

    def agreeing(sep: str) -> int:
        widths = Counter(len(row) for _, _, row in islice(_records(start, sep, name), HEAD))
        return max((rows for width, rows in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    if not agreeing(best):
        raise SynthdidError(
            f"{name} has no commas, semicolons or tabs between its fields. Read the file with its "
            "separator, as in sep=' '."
        )
    return best


def _split_quickly(body: str, sep: str, width: int) -> list[pa.Array] | None:
    """Split a regular file with Arrow's parser, or return None."""
    from pyarrow import csv as arrow

    if sep == " " or f'{sep} "' in body:
        return None
    lines = body.rsplit("\n", 20)
    for i in range(len(lines) - 1, 0, -1):  # footnotes should not cost a long file the fast way
        if sep in lines[i] or '"' in lines[i]:
            break
        lines[i] += sep * (width - 1) if lines[i] else ""
    names = [str(j) for j in range(width)]
    try:
        table = arrow.read_csv(
            io.BytesIO("\n".join(lines).encode()),
            arrow.ReadOptions(column_names=names, use_threads=False),
            arrow.ParseOptions(delimiter=sep, newlines_in_values=True),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _split(body: str, sep: str, names: list[str], name: str, offset: int) -> list[pa.Array]:
    """Split a file whose rows differ in length, refusing those whose values may have shifted."""
    width, rows = len(names), []
    named = max(j for j, title in enumerate(names, 1) if title)
    for line, _, row in _records(body, sep, name):
        if len(row) != width:
            filled = [j for j, cell in enumerate(row) if cell.strip()]
            if filled and (filled[-1] >= width or (len(row) < named and filled != [0])):
                raise SynthdidError(
                    f"Line {line + offset} of {name} has {count(len(row), 'field')}, but line "
                    f"{offset} names {count(named, 'column')}: {sep.join(row)[:80]!r}. Repair the "
                    f"line, with quotes around values that hold {sep!r}. If the layout was "
                    "misjudged, read the file with sep= or header_row=."
                )
            row = (row + [""] * width)[:width]
        rows.append(row)
    return [pa.array([row[j] for row in rows], pa.large_string()) for j in range(width)]


def _check_quotes(
    names: list[str], columns: list[pa.Array], sep: str, note: Callable[[Note], None]
) -> None:
    """Report a cell that holds whole rows, as one does after a stray quotation mark."""
    for title, column in zip(names, columns, strict=True):
        for cell in column.filter(pc.match_substring(column, "\n")).to_pylist():
            lines = cell.strip().count("\n")
            if lines and cell.count(sep) >= lines * (len(names) - 1):
                message = (
                    f"A value of {title!r} seems to have swallowed {count(lines, 'row')}: look for "
                    f"a stray quotation mark before {cell[:40]!r}."
                )
                note(warning("stray_quote", message))
                return
