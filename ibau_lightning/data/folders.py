"""Finds labelled pictures in folders by class, or through a CSV of labels."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ibau_lightning.data.class_names import composed, index_classes
from ibau_lightning.data.images import Images
from ibau_lightning.data.label_table import Entry, read_label_table
from ibau_lightning.data.pictures import SUFFIXES, picture_size, read_picture, resized
from ibau_lightning.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv")
_SYSTEM_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "System Volume Information")
_SIZES_TO_SAMPLE = 200


@dataclass(frozen=True)
class Listing:
    """Picture files, their class indices, and the names that the indices came from."""

    files: list[Path]
    labels: Tensor
    names: dict[int, str]

    def usual_size(self) -> tuple[int, int] | None:
        """The size of most of the pictures, if most share one."""
        sample = self.files[:: max(1, len(self.files) // _SIZES_TO_SAMPLE)]
        size, count = Counter(map(picture_size, sample)).most_common(1)[0]
        return size if count > len(sample) / 2 else None


class FileImages(Images):
    """Pictures that are decoded, cropped and resized when they are asked for."""

    def __init__(
        self,
        listing: Listing,
        channels: int,
        size: tuple[int, int],
        boxes: Sequence[tuple[int, int, int, int]] | None = None,
    ) -> None:
        self.files, self.labels = listing.files, listing.labels
        self.channels, self.size, self.boxes = channels, size, boxes

    def load(self, indices: Tensor) -> Tensor:
        return torch.stack([self._read(index) for index in indices.tolist()])

    def _read(self, index: int) -> Tensor:
        box = self.boxes[index] if self.boxes else None
        return resized(read_picture(self.files[index], self.channels, box), self.size)


def list_pictures(
    path: Path, classes: Sequence[str] | None = None, num_classes: int | None = None
) -> Listing:
    """`path` is a CSV of labels, a folder that holds one, or a folder of class folders."""
    table = _label_table(path)
    if table:
        named = _from_table(table)
        found = [name for _, name in named]
    else:
        folders = [entry for entry in _visible(path) if entry.is_dir()]
        named = [(file, composed(folder.name)) for folder in folders for file in _pictures(folder)]
        found = [name for _, name in named]
        if len(folders) == num_classes and not any(name.isdigit() for name in found):
            found = [composed(folder.name) for folder in folders]  # An empty one keeps its place.
    if not named:
        raise InputError(
            f"{path} is empty of labelled images: put them in one folder per class, "
            "or list them in a CSV with the columns 'file' and 'label'."
        )
    indices = index_classes(found, classes, num_classes)
    for file, name in named:
        if indices[name] < 0 or (num_classes and indices[name] >= num_classes):
            limit = f" to {num_classes - 1}" if num_classes else ""
            raise InputError(
                f"Label {name} of {file} is out of range: number classes from 0{limit}."
            )
    labels = torch.tensor([indices[name] for _, name in named])
    names = {index: name for name, index in indices.items() if not name[0].isdigit()}
    return Listing([file for file, _ in named], labels, names)


def _visible(folder: Path) -> list[Path]:
    entries = sorted(folder.iterdir())
    return [
        e for e in entries if not e.name.startswith((".", "~$")) and e.name not in _SYSTEM_FOLDERS
    ]


def _pictures(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if folder.resolve() in above:  # A link that leads back up.
        return
    for entry in _visible(folder):
        if entry.is_dir():
            yield from _pictures(entry, above | {folder.resolve()})
        elif entry.suffix.lower() in SUFFIXES:
            yield entry


def _label_table(path: Path) -> Path | None:
    if path.is_file():
        return path
    entries = _visible(path)
    tables = [entry for entry in entries if entry.suffix.lower() in TABLE_SUFFIXES]
    if sum(entry.is_dir() for entry in entries) > 1:
        # Beside class folders, a CSV may be about something else.
        tables = [table for table in tables if _lists_labels(table)]
    if len(tables) > 1:
        raise InputError(
            f"{path} holds several CSV files: give the path of the one with the labels."
        )
    return tables[0] if tables else None


def _lists_labels(table: Path) -> bool:
    try:
        return any(Path(entry.file).suffix.lower() in SUFFIXES for entry in read_label_table(table))
    except InputError:
        return "label" in table.name.lower()


def _from_table(table: Path) -> list[tuple[Path, str]]:
    by_loose_name: dict[str, list[Path]] = defaultdict(list)
    labelled: dict[Path, Entry] = {}
    for entry in read_label_table(table):
        file = table.parent / entry.file
        if not os.path.isfile(file):  # noqa: PTH113 (Path raises on a long name)
            if not by_loose_name:
                _index_loosely(table.parent, by_loose_name)
            candidates = by_loose_name.get(_loose(entry.file), [])
            if len(candidates) != 1:
                cause = "could be several files" if candidates else "does not exist"
                raise InputError(
                    f"{table}, line {entry.line}: {entry.file!r} {cause}. "
                    "Give its path from the CSV's folder, or remove the row."
                )
            file = candidates[0]
        if labelled.setdefault(file, entry).label != entry.label:
            raise InputError(
                f"{table} gives {entry.file!r} different labels on lines {labelled[file].line} "
                f"and {entry.line}: remove one."
            )
    return [(file, composed(entry.label)) for file, entry in labelled.items()]


def _loose(name: str) -> str:
    return composed(name).casefold().removeprefix("./")


def _index_loosely(root: Path, index: dict[str, list[Path]]) -> None:
    """Files by path, name and stem, in any case, since Windows and macOS ignore it."""
    for file in _pictures(root):
        for name in {file.relative_to(root).as_posix(), file.name, file.stem}:
            index[_loose(name)].append(file)
