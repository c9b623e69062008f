"""Reads a CSV of file names and labels, as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ibau_lightning.data.pictures import SUFFIXES
from ibau_lightning.errors import InputError
from ibau_lightning.files import read_text

_FILE_HEADERS = (
    *("path", "filepath", "imagepath", "file", "filename", "imagefile", "imagename"),
    *("image", "img", "imageid", "name", "id"),
)
_LABEL_HEADERS = ("label", "labels", "classid", "class", "target", "category", "classname", "y")
_ROWS_BEFORE_HEADER = 20

Rows = list[tuple[int, list[str]]]


class Entry(NamedTuple):
    file: str
    label: str
    line: int


def read_label_table(path: Path) -> list[Entry]:
    text = read_text(path)
    for delimiter in ",;\t|":
        rows = _rows(path, text, delimiter)
        for position, (_, cells) in enumerate(rows[:_ROWS_BEFORE_HEADER]):
            if columns := _header_columns(cells):
                return list(_entries(path, rows[position + 1 :], *columns))
            filled = [column for column, cell in enumerate(cells) if cell]
            if position == 0 and len(filled) == 2 and _is_picture(cells[filled[0]]):
                return list(_entries(path, rows, *filled))
    raise InputError(f"{path} has no columns of files and labels: head them 'file' and 'label'.")


def _rows(path: Path, text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            (reader.line_num, [cell.strip().strip("\u200b\ufeff") for cell in row])
            for row in reader
        ]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _header_columns(cells: Sequence[str]) -> tuple[int, int] | None:
    names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
    files = [names.index(name) for name in _FILE_HEADERS if name in names]
    labels = [names.index(name) for name in _LABEL_HEADERS if name in names]
    return (files[0], labels[0]) if files and labels else None


def _is_picture(cell: str) -> bool:
    return Path(cell).suffix.lower() in SUFFIXES


def _entries(path: Path, rows: Rows, file_column: int, label_column: int) -> Iterator[Entry]:
    for line, cells in rows:
        if _header_columns(cells):  # Tables that were joined repeat their header.
            continue
        padded = cells + [""] * max(file_column, label_column)
        file, label = padded[file_column], padded[label_column]
        if not file or not label:
            lacking = "label" if file else "file name"
            raise InputError(f"{path}, line {line}, has no {lacking}: fill in or remove the row.")
        yield Entry(file.replace("\\", "/"), label, line)
