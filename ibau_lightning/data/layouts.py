"""Works out where a data set's folder keeps its labels."""

from pathlib import Path

from ibau_lightning.data.image_files import images_under, visible
from ibau_lightning.data.label_table import is_image_name, parse_label_table
from ibau_lightning.data.splits import announce, by_preference, split_rank
from ibau_lightning.errors import InputError
from ibau_lightning.files import UnknownEncodingError, possible_texts, read_text

TABLE_SUFFIXES = (".csv", ".tsv")
# What lies beside the splits of some data sets, and is not a class.
_NOT_CLASSES = ("meta", "unlabeled", "unlabelled", "pred", "seg_pred")


def find_labels(path: Path, training: bool = False) -> Path:
    """A table of labels, or a folder of class folders: `path`, or something in it."""
    (part, *_), has_others = _parts(path, training)
    if has_others:
        announce(path, part.name, training)
    return path if part == path else find_labels(part, training)


def find_all_labels(path: Path) -> list[Path]:
    """As `find_labels`, for every labelled part of a data set, the training images first."""
    parts, _ = _parts(path, training=True)
    return parts if parts == [path] else [each for part in parts for each in find_all_labels(part)]


def _parts(path: Path, training: bool) -> tuple[list[Path], bool]:
    """Where the labels are, in order of preference, and whether the first is one of several."""
    if path.is_file():
        return [path], False
    entries = visible(path)
    folders = [entry for entry in entries if entry.is_dir()]
    tables = [entry for entry in entries if entry.suffix.lower() in TABLE_SUFFIXES]
    if len(folders) > 1:
        # Beside class folders, a CSV may be about something else.
        tables = [table for table in tables if _lists_labels(table, guess=False)]
    elif len(tables) > 1:
        tables = [table for table in tables if _lists_labels(table)] or tables
    if len(tables) == 1:
        return tables, False
    filled = [f for f in folders if f.name.lower() not in _NOT_CLASSES and _has_images(f)]
    splits = filled if all(split_rank(folder.name) is not None for folder in filled) else []
    if not tables and (splits or len(filled) <= 1):
        lists = (entry for entry in entries if entry.suffix.lower() == ".txt" and entry.is_file())
        tables = [each for each in lists if _lists_labels(each)]
    parts = {part.name: part for part in (*tables, *filter(_is_labelled, splits))}
    if len(tables) == 1 and split_rank(tables[0].stem) is None:
        return tables, False
    if names := by_preference(parts, training):
        return [parts[name] for name in names], len(parts) > 1 or bool(splits)
    if tables:
        raise InputError(
            f"{path} holds several CSV files or lists: give the path of the one with the labels."
        )
    return [path], False


def _has_images(folder: Path) -> bool:
    return next(images_under(folder), None) is not None


def _is_labelled(split: Path) -> bool:
    """Test images often come without labels, flat or in a single folder."""
    entries = visible(split)
    tables = (entry for entry in entries if entry.suffix.lower() in (*TABLE_SUFFIXES, ".txt"))
    return sum(entry.is_dir() for entry in entries) > 1 or any(map(_lists_labels, tables))


def _lists_labels(table: Path, guess: bool = True) -> bool:
    try:
        try:
            text = read_text(table)
        except UnknownEncodingError:
            text = next(possible_texts(table), "")
        entries = parse_label_table(table, text, guess)
    except InputError:
        return table.suffix.lower() in TABLE_SUFFIXES and "label" in table.name.lower()
    if table.suffix.lower() == ".txt" and split_rank(table.stem) is not None:
        return bool(entries)
    return any(is_image_name(entry.file) for entry in entries)
