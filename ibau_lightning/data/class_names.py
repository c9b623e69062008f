"""Turns the names of classes into the indices of a network's logits."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from ibau_lightning.errors import InputError
from ibau_lightning.files import existing_file, read_text

# Spreadsheets write 3 as 3.0 or 3,0, and NumPy as 3.000e+00.
_NUMBER = re.compile(r"[+-]?\d{1,9}([.,]\d+)?([eE][+-]?\d{1,2})?")


def composed(name: str) -> str:
    """One spelling for accents, which macOS stores apart from their letters."""
    return unicodedata.normalize("NFC", name)


def read_class_list(classes: str | Path | Sequence[str]) -> list[str]:
    """Names in the order of the logits: a list, a text file of lines, or 'a,b,c'."""
    if isinstance(classes, str) and "," in classes and not os.path.isfile(classes):  # noqa: PTH113 (Path raises on a long name)
        classes = classes.split(",")
    if isinstance(classes, str | Path):
        classes = read_text(existing_file(classes, "class list")).strip().splitlines()
    names = [composed(str(name).strip()) for name in classes]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError("The class list is empty or has blanks or repeats: name each class once.")
    return names


def index_classes(
    found: Iterable[str], listed: Sequence[str] | None, num_classes: int | None
) -> dict[str, int]:
    """The index of each name: by the list, else its number, else its alphabetical place."""
    names = sorted(set(found))
    numbers = {name: number for name in names if (number := _whole_number(name)) is not None}
    if listed is not None and (len(numbers) < len(names) or set(names) <= set(listed)):
        places = {name: place for place, name in enumerate(listed)}
        if unknown := [name for name in names if name not in places]:
            raise InputError(
                f"The class {unknown[0]!r} is not in the class list: add or rename it."
            )
        return {name: places[name] for name in names}
    if len(numbers) == len(names):
        return numbers
    if len(numbers) > len(names) / 2:
        odd = next(name for name in names if name not in numbers)
        raise InputError(
            f"The class {odd!r} is not a number like the others: correct it, or give a class list."
        )
    if num_classes not in (None, len(names)):
        raise InputError(
            f"The data names {len(names)} classes and the network has {num_classes}, so their "
            "order is unknown: give the network's class list (--classes)."
        )
    return {name: place for place, name in enumerate(names)}


def _whole_number(name: str) -> int | None:
    if not _NUMBER.fullmatch(name):
        return None
    value = float(name.replace(",", "."))
    return int(value) if value.is_integer() and abs(value) < 2**31 else None
