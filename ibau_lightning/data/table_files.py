"""Finds on disk the images that a table of labels names."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ibau_lightning.data.class_names import composed
from ibau_lightning.data.label_table import Entry, parse_label_table
from ibau_lightning.data.pictures import pictures_under
from ibau_lightning.data.splits import split_rank
from ibau_lightning.errors import InputError
from ibau_lightning.files import UnknownEncodingError, possible_texts, read_text


def labelled_files(
    table: Path, classes: Sequence[str] | None = None, skip_missing: bool = False
) -> dict[Path, Entry]:
    """If the table's encoding is unmarked, only one reading may fit the files and `classes`."""
    finder = _Finder(table, skip_missing)
    try:
        return finder.files_in(read_text(table))
    except UnknownEncodingError as unknown:
        readings: dict[tuple[tuple[Path, str], ...], dict[Path, Entry]] = {}
        for text in possible_texts(table):
            with suppress(InputError):
                files = finder.files_in(text)
                readings[tuple((file, entry.label) for file, entry in files.items())] = files
        fitting = [files for files in readings.values() if files]
        if len(fitting) > 1 and classes:
            listed = set(classes)
            fitting = [f for f in fitting if all(composed(e.label) in listed for e in f.values())]
        if len(fitting) != 1:
            raise unknown from None
        return fitting[0]


class _Finder:
    def __init__(self, table: Path, skip_missing: bool) -> None:
        self._table, self._root, self._skip_missing = table, table.parent, skip_missing

    def files_in(self, text: str) -> dict[Path, Entry]:
        labelled: dict[Path, Entry] = {}
        for entry in parse_label_table(self._table, text):
            file = self._find(entry)
            if file and labelled.setdefault(file, entry).label != entry.label:
                raise InputError(
                    f"{self._table} gives {entry.file!r} different labels on lines "
                    f"{labelled[file].line} and {entry.line}: remove one."
                )
        return labelled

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
        if not candidates and self._skip_missing:
            return None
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
        for file in pictures_under(self._root):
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
