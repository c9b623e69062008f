"""Finds on disk the images that a table of labels names."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Literal

from ibau_lightning.data.class_names import composed
from ibau_lightning.data.image_files import images_under
from ibau_lightning.data.label_table import Entry, parse_label_table
from ibau_lightning.data.splits import split_rank
from ibau_lightning.errors import InputError
from ibau_lightning.files import UnknownEncodingError, possible_texts, read_text

# What to do with a row whose file does not exist.
Missing = Literal["refuse", "skip", "keep"]
TableRows = list[tuple[Path, Entry]]


def labelled_files(
    table: Path, classes: Sequence[str] | None = None, skip_missing: bool = False
) -> dict[Path, Entry]:
    """Each file that the table names, once."""
    return one_label_each(table, table_rows(table, classes, "skip" if skip_missing else "refuse"))


def table_rows(table: Path, classes: Sequence[str] | None, missing: Missing) -> TableRows:
    """Each row's file. If the encoding is unmarked, only one may fit the files and `classes`."""
    try:
        return _Finder(table, missing).rows_in(read_text(table))
    except UnknownEncodingError as unknown:
        finder = _Finder(table, "skip" if missing == "skip" else "refuse")
        readings: dict[tuple[tuple[Path, str], ...], TableRows] = {}
        for text in possible_texts(table):
            with suppress(InputError):
                rows = finder.rows_in(text)
                readings[tuple((file, entry.label) for file, entry in rows)] = rows
        fitting = [rows for rows in readings.values() if rows]
        if len(fitting) > 1 and classes:
            listed = set(classes)
            fitting = [f for f in fitting if all(composed(e.label) in listed for _, e in f)]
        if len(fitting) != 1:
            raise unknown from None
        return fitting[0]


def one_label_each(table: Path, rows: TableRows) -> dict[Path, Entry]:
    labelled: dict[Path, Entry] = {}
    for file, entry in rows:
        if labelled.setdefault(file, entry).label != entry.label:
            raise InputError(
                f"{table} gives {entry.file!r} different labels on lines "
                f"{labelled[file].line} and {entry.line}: remove one."
            )
    return labelled


class _Finder:
    def __init__(self, table: Path, missing: Missing) -> None:
        self._table, self._root, self._missing = table, table.parent, missing

    def rows_in(self, text: str) -> TableRows:
        entries = parse_label_table(self._table, text)
        return [(file, entry) for entry in entries if (file := self._find(entry))]

    def _find(self, entry: Entry) -> Path | None:
        file = self._root / entry.file
        if os.path.isfile(file):  # noqa: PTH113 (Path raises on a long name)
            return file
        candidates = self._by_loose_name.get(_loose(entry.file)) or self._moved(entry.file)
        if len(candidates) > 1 and (split := split_rank(self._table.stem)) is not None:
            # val.txt names the files under val/.
            candidates = [
                each
                for each in candidates
                if split in map(split_rank, each.relative_to(self._root).parent.parts)
            ] or candidates
        if not candidates and self._missing != "refuse":
            return file if self._missing == "keep" else None
        if len(candidates) != 1:
            cause = "could be several files" if candidates else "does not exist"
            raise InputError(
                f"{self._table}, line {entry.line}: {entry.file[:200]!r} {cause}. "
                "Give its path from the table's folder, or remove the row."
            )
        return candidates[0]

    def _moved(self, name: str) -> list[Path]:
        """A path from a folder further up, or from another machine, ends in the path from here."""
        parts = name.split("/")[-20:]
        endings = (self._root.joinpath(*parts[start:]) for start in range(1, len(parts)))
        absolute = name.startswith("/") or name[1:3] == ":/"
        return [
            file
            for folder, file in zip(parts, endings, strict=False)
            if (absolute or folder == self._root.absolute().name) and os.path.isfile(file)  # noqa: PTH113
        ][:1]

    @cached_property
    def _by_loose_name(self) -> dict[str, list[Path]]:
        """By each ending of a path, with or without its suffix, in any case."""
        index: dict[str, list[Path]] = defaultdict(list)
        whole_paths = {}
        for file in images_under(self._root):
            parts = file.relative_to(self._root).parts
            endings = ["/".join(parts[start:]) for start in range(len(parts))]
            for name in (*endings, *(ending.removesuffix(file.suffix) for ending in endings)):
                index[_loose(name)].append(file)
            whole_paths[file] = _loose(endings[0])
        # A whole path beats the ending of a longer one.
        return {
            name: [file for file in files if whole_paths[file] == name] or files
            for name, files in index.items()
        }


def _loose(name: str) -> str:
    return composed(name).casefold().removeprefix("./").removeprefix("/")
