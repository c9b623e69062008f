"""Reads the names of a network's classes, as people, spreadsheets and data sets save them."""

import csv
import io
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ibau_lightning.data.class_names import composed, trimmed, whole_number
from ibau_lightning.errors import InputError
from ibau_lightning.files import existing_file, read_text

_OWNER = r"(class|label|category|target|sign|display)?"
_INDEX_HEADER = re.compile(_OWNER + r"(id|idx|index|no|nr|num|number)")
_NAME_HEADER = re.compile(_OWNER + r"(names?|title|description)")
_EITHER_HEADER = re.compile(r"class(es)?|labels?|category|categories|target")
_WORDNET_ID = re.compile(r"n\d{8}")
# As in "1 001.Albatross", "3: cat", and a Python dict's "3: 'cat',".
_NUMBER_FIRST = re.compile(r"""\{?(?P<index>\d{1,6})\s*[\s:]\s*(?P<name>.+)""")
_NUMBER_LAST = re.compile(r"(?P<name>.+?)\s*[:=]\s*(?P<index>\d{1,6})")
_QUOTED = re.compile(r"""(["'])(.*)\1[,}]*""")
_ROWS_BEFORE_TABLE = 20

Rows = list[list[str]]


def read_class_list(classes: str | Path | Sequence[str]) -> list[str]:
    """Names in the order of the logits: a list, a file of lines, a table, JSON, or 'a,b,c'."""
    if isinstance(classes, str) and "," in classes and not os.path.isfile(classes):  # noqa: PTH113 (Path raises on a long name)
        classes = classes.split(",")
    if isinstance(classes, str | Path):
        classes = _names_in(existing_file(classes, "class list"))
    names = [composed(trimmed(str(name))) for name in classes]
    if not names or "" in names:
        raise InputError("The class list is empty or has blanks: name every class.")
    return names


def _names_in(path: Path) -> list[str]:
    text = read_text(path)
    if path.suffix.lower() == ".json":
        return _names_in_json(path, text)
    is_table = path.suffix.lower() in (".csv", ".tsv")
    tables = [rows for delimiter in "\t;|," if (rows := _rows(text, delimiter))]
    if len(tables) and len(tables[0]) == 1:  # All on one line.
        return max((rows[0] for rows in tables), key=len)
    lines = [line for line in map(trimmed, text.split("\n")) if line]
    lines = [line for each in lines if (line := each.rstrip(",;\t") if is_table else each)]
    for pattern in (_NUMBER_FIRST, _NUMBER_LAST):
        found = ((pattern.fullmatch(_unquoted(line)), line) for line in lines)
        tables.append([[m["index"], _bare(m["name"])] if m else [line] for m, line in found])
    for rows in tables:
        if names := _by_index(rows):
            return names
    for rows in sorted(tables, key=lambda rows: -max(map(len, rows), default=0)):
        if names := _under_header(path, rows, is_table):
            return names
    return [_unquoted(line) for line in lines]


def _rows(text: str, delimiter: str) -> Rows:
    with suppress(csv.Error):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return [cells for row in reader if any(cells := [trimmed(cell) for cell in row])]
    return []


def _by_index(rows: Rows) -> list[str]:
    """For a table in which one column counts the rows from 0 or 1, in any order."""
    numbered = [place for place, cells in enumerate(rows) if _is_entry(cells)]
    if len(numbered) < 2 or numbered[0] > _ROWS_BEFORE_TABLE:
        return []
    # pandas heads a nameless column with 0.
    start = numbered[0] + (rows[numbered[0]] == ["", "0"])
    header = rows[start - 1] if start else []
    body = [cells for cells in rows[start:] if cells != header and not cells[0].startswith("#")]
    if not body:
        return []
    titles = _titles(header)
    named = _matching(titles, _INDEX_HEADER) + _matching(titles, _EITHER_HEADER)
    # The last, since a name before it may hold the delimiter.
    for column in (*named, *range(len(body[0])), -1):
        numbers = [whole_number(_cell(cells, column)) for cells in body]
        by_number = {n: cells for n, cells in zip(numbers, body, strict=True) if n is not None}
        first = min(by_number, default=2)
        if first in (0, 1) and sorted(by_number) == [*range(first, first + len(body))]:
            return [_name(by_number[number], titles, column) for number in sorted(by_number)]
        if column in _matching(titles, _INDEX_HEADER) and len(by_number) > len(body) / 2:
            break
    return []


def _under_header(path: Path, rows: Rows, is_table: bool) -> list[str]:
    """Without a column that counts them, the rows are in order."""
    for start, header in enumerate(rows[:_ROWS_BEFORE_TABLE]):
        titles, body = _titles(header), rows[start + 1 :]
        if not (_matching(titles, _NAME_HEADER) or _matching(titles, _EITHER_HEADER)):
            continue
        for column in _matching(titles, _INDEX_HEADER):
            if any(whole_number(_cell(cells, column)) is not None for cells in body):
                raise InputError(
                    f"{path}: the column {header[column]!r} does not count the rows from 0 or 1 "
                    "without gaps or repeats: give each class one row."
                )
        if sum(map(bool, titles)) > 1 or (is_table and start == 0):
            return [_name(cells, titles, None) for cells in body if cells != header]
    return []


def _is_entry(cells: list[str]) -> bool:
    return len(cells) > 1 and any(whole_number(cell) is not None for cell in cells)


def _name(cells: list[str], titles: list[str], index: int | None) -> str:
    others = [c for c in range(len(cells)) if index is None or c != index % len(cells)]
    titled = _matching(titles, _NAME_HEADER) + _matching(titles, _EITHER_HEADER)
    chosen = [column for column in titled if column in others][:1]
    if not chosen or any(cells[len(titles) :]):  # Or a name holds the delimiter, unquoted.
        return ", ".join(cells[column] for column in others if cells[column])
    ids = [c for c in others if c not in chosen and _WORDNET_ID.fullmatch(cells[c])]
    return " ".join(cells[column] for column in ids[:1] + chosen)


def _titles(header: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower() for cell in header]


def _matching(titles: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [column for column, title in enumerate(titles) if pattern.fullmatch(title)]


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _bare(text: str) -> str:
    return quoted[2] if (quoted := _QUOTED.fullmatch(text)) else text


def _unquoted(text: str) -> str:
    quoted = len(text) < 1000 and text.startswith('"') and text.endswith('"')
    cells = next(csv.reader([text])) if quoted else []
    return ", ".join(cells) or text


def _names_in_json(path: Path, text: str) -> list[str]:
    """A list, a map from index to name or back, or a Hugging Face config."""
    try:
        content: Any = json.loads(text)
        if isinstance(content, dict):
            pairs = content.get("id2label", content).items()
            by_index = dict((v, k) if type(v) is int else (int(k), v) for k, v in pairs)
            content = [by_index[index] for index in range(len(pairs))]
        if not isinstance(content, list):
            raise TypeError
        # ImageNet's usual file gives each class as its WordNet id and its name.
        return [" ".join(name) if isinstance(name, list) else str(name) for name in content]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a class list: give a JSON list of names, or a map from index to name."
        ) from error
