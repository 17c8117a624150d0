"""Text as columns of text: CSV with any delimiter and title rows, or JSON Lines."""

import csv
import json
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfengine import InvalidError
from kfengine.spec.fields import suggest
from service.tabular.text import Say

Cells = NDArray[Any]
_TEXT, _CHUNK, _SAMPLE = np.dtypes.StringDType(), 50_000, 200
_LINES = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
# A number, a date or a time, however it is written.
_DATUM = re.compile(
    r"[\s'\"]*[-+−]?[.,]?\d[\d\s.,:/'’+\-TZeEAPM]*|.*\d\d:\d\d.*|\d+[ -]\w{3,9}[ -]\d+|\w{3,9} \d+, \d+"
).fullmatch


@dataclass
class Table:
    """`lines` has each row's line in the file, and `faults` says by row why one cannot be used."""

    names: list[str]
    columns: list[Cells]
    lines: NDArray[np.int64]
    delimiter: str
    faults: dict[int, str] = field(default_factory=dict)

    def find(self, name: str, option: str) -> int:
        for same in (str, lambda text: text.strip().casefold()):
            found = [i for i, each in enumerate(self.names) if same(each) == same(name)]
            if len(found) > 1:
                raise InvalidError(f"{option} {name} fits {len(found)} columns. Rename one.")
            if found:
                return found[0]
        raise InvalidError(f"{option} names {name!r}, which is not a column. {suggest(name, self.names)}")

    def fault(self, rows: Any, column: int, what: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            cell = str(self.columns[column][row])
            self.faults.setdefault(
                row, f"{self.names[column]} {f'{cell[:40]!r} is not {what}' if cell else 'is empty'}"
            )


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINES.finditer(text))


def _rows(text: str, delimiter: str) -> Any:
    lines = (" ".join(line.split()) for line in _lines(text)) if delimiter == " " else _lines(text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _is_data(row: list[str]) -> bool:
    return any(map(_DATUM, row)) and not row[0].lstrip().startswith("#")


def _delimiter(text: str) -> str:
    """The one that splits the rows most evenly. On a tie commas lose, since numbers may hold them."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    best, score = "\0", 0.0
    for delimiter in "\t;|, ":
        rows = [row for row in islice(_rows(text[:200_000], delimiter), _SAMPLE) if any(row)]
        for width, count in Counter(len(row) for row in rows if _is_data(row)).most_common(1):
            headed = any(len(row) >= width - 1 and len(row) > 1 and not _is_data(row) for row in rows)
            bare = _is_data(rows[0]) and delimiter != " "
            if width > 1 and (headed or bare) and count * (0.5 if delimiter == " " else 1) > 1.5 * score:
                best, score = delimiter, count
    return best


def _header(rows: list[tuple[int, list[str]]]) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row of data."""
    filled = [sum(bool(cell.strip()) for cell in row) for _, row in rows]
    usual = Counter(count for count, (_, row) in zip(filled, rows, strict=True) if _is_data(row)).most_common(
        1
    )
    if not usual:
        raise InvalidError("No row has a number in it. Give a CSV, TSV or JSON Lines file of readings.")
    # A title may hold a date or a number too, but the header is the last full row of text before the data.
    starts = [i for i, (_, row) in enumerate(rows) if _is_data(row) and filled[i] >= usual[0][0]]
    wide = [
        i
        for i, (_, row) in enumerate(rows[: starts[len(starts) // 2]])
        if not _is_data(row) and filled[i] >= usual[0][0] - (not row[0].strip())
    ]
    wide = [i for i in wide if i < starts[0] or (wide[0] > starts[0] and i == wide[0] and i < 20)]
    if not wide:
        return None, next(
            i for i, (_, row) in enumerate(rows) if _is_data(row) and filled[i] >= min(2, usual[0][0])
        )
    header = wide[-1]
    while (
        header - 1 in wide
        and filled[header] > 1
        and all(len(cell) <= 8 for cell in rows[header][1])
        and _has_units(rows[header][1])
    ):
        header -= 1
    return header, wide[-1] + 1


def _has_units(row: list[str]) -> bool:
    return any(
        re.fullmatch(r"[\[(].*[\])]|°.*|%|m|s|m/s|deg|ms|mm|kg|V|Pa", cell.strip()) for cell in row[1:]
    )


def _from_csv(text: str, say: Say) -> Table:
    delimiter = _delimiter(text)
    reader = _rows(text, delimiter)
    opening = list(
        islice(((reader.line_num, row) for row in reader if any(cell.strip() for cell in row)), _SAMPLE)
    )
    header, first = _header(opening)
    given = opening[header][1] if header is not None else [""] * max(len(row) for _, row in opening[first:])
    names = [name.strip().lstrip("# ") or f"column{i + 1}" for i, name in enumerate(given)]
    skipped = [line for i, (line, _) in enumerate(opening[:first]) if i != header]
    width, table = len(names), Table(names, [], np.empty(0, np.int64), delimiter)
    pieces: list[Cells] = []
    lines, chunk = array("q"), []
    for source in (opening[first:], ((reader.line_num, row) for row in reader)):
        for line, row in source:
            if len(row) != width or not row[0] or row[0][0] in "# " or row == given:
                if not "".join(row).strip():
                    continue
                if row == given or (row[0].startswith("#") and not _is_data(["", *row[1:]])):
                    skipped.append(line)
                    continue
                if "".join(row[width:]).strip():
                    table.faults[len(lines)] = f"it has {len(row)} cells, not {width}"
                row = row[:width] + [""] * (width - len(row))
            lines.append(line)
            chunk.append(row)
            if len(chunk) == _CHUNK:
                pieces.append(np.array(chunk, _TEXT))
                chunk = []
    cells = np.concatenate([*pieces, np.array(chunk, _TEXT).reshape(-1, width)])
    table.columns, table.lines = [np.strings.strip(column) for column in cells.T], np.array(lines)
    if skipped:
        say(
            "Passed over as titles or comments: line "
            + ", ".join(map(str, skipped[:5]))
            + " and more" * (len(skipped) > 5)
            + "."
        )
    return table


def _flat(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _flat(f"{key}.{name}" if key else name, part)
    elif isinstance(value, list):
        for i, part in enumerate(value):
            yield from _flat(key if len(value) == 1 else f"{key}_{i}", part)
    else:
        yield key, "" if value is None else str(value).strip()


def _from_json(text: str) -> Table:
    """Numbers stay text here, so that no digit of an id or a stamp is lost."""
    decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode
    try:
        whole = decode(text) if text.lstrip().startswith("[") else None
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"This starts like a JSON array, but is not one: {error}.") from None
    columns: dict[str, list[str]] = {}
    lines, faults = array("q"), {}
    for line, item in enumerate(_lines(text) if whole is None else whole, 1):
        if whole is None and not item.strip():
            continue
        try:
            record = decode(item) if whole is None else item
            cells = dict(_flat("", record)) if isinstance(record, dict) else None
        except (ValueError, RecursionError):
            cells = None
        if cells is None or cells.get("type") in ("input", "model", "reset", "retract"):
            faults[len(lines)], cells = "it is not a JSON object of readings", {}
        for name, cell in cells.items():
            column = columns.setdefault(name, [])
            column += [""] * (len(lines) - len(column)) + [cell.encode(errors="replace").decode()]
        lines.append(line)
    padded = [np.array(column + [""] * (len(lines) - len(column)), _TEXT) for column in columns.values()]
    return Table([name.strip() for name in columns], padded, np.array(lines), "", faults)


def read_table(text: str, say: Say) -> Table:
    try:
        table = _from_json(text) if re.match(r"\s*(\[\s*)?\{", text) else _from_csv(text, say)
    except csv.Error as error:
        raise InvalidError(
            f"The file is not valid CSV: {error}. Look for a quote that is never closed."
        ) from None
    if not table.columns or not len(table.lines):
        raise InvalidError(
            "The file has no readings. Give a CSV, TSV or JSON Lines file with a row for each."
        )
    for column in table.columns if table.delimiter and '"' in text else ():
        # An unclosed quote swallows the rows after it.
        for row in np.flatnonzero(
            np.strings.count(column, table.delimiter) * np.strings.count(column, "\n") > 0
        )[:1].tolist():
            if row == len(column) - 1 and str(column[row]).count("\n") > 1:
                raise InvalidError(
                    f"A quote is never closed, some lines before line {table.lines[row]}. Close it."
                )
    return table
