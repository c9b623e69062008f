"""Reads a table of file names and labels, as people, spreadsheets and data sets save it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ibau_lightning.data.class_names import trimmed, whole_number
from ibau_lightning.data.image_files import SUFFIXES, Box
from ibau_lightning.errors import InputError

_FILE_HEADERS = (
    *("path", "filepath", "imagepath", "file", "filename", "imagefile", "imagename"),
    *("image", "img", "imageid", "name", "id"),
)
_OTHER_FILE_HEADERS = re.compile(
    r"(image|img|picture|pic|photo|file|f|rel|relative|full)+(path|file|name|filename|id)?s?|paths"
)
_LABEL_HEADERS = ("label", "labels", "classid", "class", "target", "category", "classname", "y")
_OTHER_LABEL_HEADERS = re.compile(
    r"(true|gt|image|img)?(label|class|cls|category|target)+(id|idx|index|no|num|number|name|e?s)?"
    r"|gt|groundtruth"
)
_BOX_HEADERS = ("roix1", "roiy1", "roix2", "roiy2")
_ROWS_BEFORE_HEADER = 20
_LONGEST_HEADER = 40
_IMAGE_AND_SPACE = re.compile(
    rf"(?:{'|'.join(map(re.escape, sorted(SUFFIXES)))})\"?(?=\s)", re.IGNORECASE
)

Rows = list[tuple[int, list[str]]]


class Entry(NamedTuple):
    """One row. `box` holds the object, in an image of `size` (height, width) if that is given."""

    file: str
    label: str
    line: int
    box: Box | None = None
    size: tuple[int, int] | None = None


def parse_label_table(path: Path, text: str, guess: bool = True) -> list[Entry]:
    """With `guess`, columns that no known header names are told apart by their content."""
    by_delimiter = []
    for delimiter in ",;\t|":
        by_delimiter.append(rows := _rows(path, text, delimiter))
        for position, (_, cells) in enumerate(rows[:_ROWS_BEFORE_HEADER]):
            if columns := _header_columns(cells):
                body = rows[position + 1 :]
                columns = _file_column(cells, columns[0], body), columns[1]
                return list(_entries(path, body, *columns, header=cells))
            filled = [column for column, cell in enumerate(cells) if cell]
            if position == 0 and len(filled) == 2 and is_image_name(cells[filled[0]]):
                return list(_entries(path, rows, filled[0], filled[1]))
    for rows in (*by_delimiter, _spaced_rows(text)) if guess else ():
        if entries := _by_content(path, rows):
            return entries
    raise InputError(f"{path} has no columns of files and labels: head them 'file' and 'label'.")


def is_image_name(name: str) -> bool:
    return f".{name.rpartition('.')[2].lower()}" in SUFFIXES and "." in name


def _rows(path: Path, text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [trimmed(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _spaced_rows(text: str) -> Rows:
    """Lines of `path label`, where either may hold spaces."""
    rows = []
    for line, content in enumerate(map(trimmed, text.split("\n")), 1):
        if found := _IMAGE_AND_SPACE.search(content):
            file, rest = content[: found.end()].strip('"'), content[found.end() :].split()
            has_box = len(rest) > 1 and _are_numbers(rest[1:])
            rows.append((line, [file, *rest] if has_box else [file, " ".join(rest)]))
        elif content and not content.startswith("#"):
            rows.append((line, [content] if is_image_name(content) else content.rsplit(maxsplit=1)))
    return rows


def _plain(cells: Sequence[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell).lower()[:_LONGEST_HEADER] for cell in cells]


def _columns(names: Sequence[str], usual: Sequence[str], others: re.Pattern[str]) -> list[int]:
    found = [names.index(name) for name in usual if name in names]
    return found + [column for column, name in enumerate(names) if others.fullmatch(name)]


def _header_columns(cells: Sequence[str]) -> tuple[int, int] | None:
    names = _plain(cells)
    files = _columns(names, _FILE_HEADERS, _OTHER_FILE_HEADERS)
    labels = files and _columns(names, _LABEL_HEADERS, _OTHER_LABEL_HEADERS)
    return (files[0], labels[0]) if labels else None


def _file_column(header: Sequence[str], first_choice: int, body: Rows) -> int:
    """Beside an `img_path` of images, an `id` is only a row's number."""
    cells = body[0][1] if body else []
    named = _columns(_plain(header), _FILE_HEADERS, _OTHER_FILE_HEADERS)
    return next((c for c in named if c < len(cells) and is_image_name(cells[c])), first_choice)


def _by_content(path: Path, rows: Rows) -> list[Entry]:
    """For unknown headers or none: a column of images, and one that can only be their labels."""
    starts = (i for i, (_, cells) in enumerate(rows) if any(map(is_image_name, cells)))
    start = next(starts, None)
    if start is None:  # Names without a suffix, as in `0001 3`.
        stems = path.suffix.lower() == ".txt" and all(
            len(cells) == 2 and _are_numbers(cells[1:]) for _, cells in rows
        )
        return list(_entries(path, rows, 0, 1)) if stems else []
    if start > _ROWS_BEFORE_HEADER:
        return []
    cells, header = rows[start][1], rows[start - 1][1] if start else []
    file = next(column for column, cell in enumerate(cells) if is_image_name(cell))
    if any(mark in cells[file] for mark in ",;\t|"):  # This is not the table's delimiter.
        return []
    others = [column for column, cell in enumerate(cells) if cell and column != file]
    if len(header) >= len(cells):
        names = _plain(header)
        others = [c for c in others if names[c] not in ("", "id", "index", "unnamed0")]
        labels = _columns(names, _LABEL_HEADERS, _OTHER_LABEL_HEADERS)
        others = labels[:1] or others
    elif start > 1:
        return []
    elif len(others) == 5 and _are_numbers(cells[2:]) and not _are_numbers(cells[1:2]):
        others = others[:1]  # Tiny ImageNet's: the file, its class, and a box that nobody crops to.
    return list(_entries(path, rows[start:], file, others[0], header)) if len(others) == 1 else []


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(whole_number(cell) is not None for cell in cells)


def _entries(
    path: Path, rows: Rows, file_column: int, label_column: int, header: Sequence[str] = ()
) -> Iterator[Entry]:
    columns = {name: column for column, name in enumerate(_plain(header))}
    box_columns = [columns[name] for name in _BOX_HEADERS if name in columns]
    size_columns = [columns[name] for name in ("height", "width") if name in columns]
    for line, cells in rows:
        file, label = _cell(cells, file_column), _cell(cells, label_column)
        # Tables that were joined repeat their header.
        if not is_image_name(file) and (cells == header or _header_columns([file, label])):
            continue
        if not file or not label:
            lacking = "label" if file else "file name"
            raise InputError(f"{path}, line {line}, has no {lacking}: fill in or remove the row.")
        entry = Entry(file.replace("\\", "/"), label, line)
        if len(box_columns) == len(_BOX_HEADERS):
            entry = _with_box(path, entry, [_cell(cells, c) for c in box_columns + size_columns])
        yield entry


def _cell(cells: Sequence[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _with_box(path: Path, entry: Entry, cells: Sequence[str]) -> Entry:
    if not any(cells[:4]):
        return entry
    left, top, right, bottom, *size = (-1 if (n := whole_number(c)) is None else n for c in cells)
    if not (0 <= left < right and 0 <= top < bottom):
        raise InputError(
            f"{path}, line {entry.line}, has no valid box: correct or empty its Roi columns."
        )
    known = (size[0], size[1]) if len(size) == 2 and min(size) > 0 else None
    return entry._replace(box=(left, top, right, bottom), size=known)
