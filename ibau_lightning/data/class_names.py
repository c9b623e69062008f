"""Turns the names of classes into the indices of a network's logits."""

import csv
import json
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ibau_lightning.errors import InputError
from ibau_lightning.files import existing_file, read_text

# Spreadsheets write 3 as 3.0 or 3,0, and NumPy as 3.000e+00.
_NUMBER = re.compile(r"[+-]?\d{1,9}([.,]\d+)?([eE][+-]?\d{1,2})?")
# As in 001.Albatross, 3_cat or "3: cat".
_NUMBERED = re.compile(r"(\d{1,6})[\s._:,;-]+(\D.*|\d+\D.*)")
_WORDNET_ID = re.compile(r"(n\d{8})[\s,]+(.+)")
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"


def composed(name: str) -> str:
    """One spelling for accents, which macOS stores apart from their letters."""
    return unicodedata.normalize("NFC", name)


def trimmed(text: str) -> str:
    return text.strip().strip(_INVISIBLE).strip()


def whole_number(name: str) -> int | None:
    if not _NUMBER.fullmatch(name):
        return None
    value = float(name.replace(",", "."))
    return int(value) if value.is_integer() and abs(value) < 2**31 else None


def read_class_list(classes: str | Path | Sequence[str]) -> list[str]:
    """Names in the order of the logits: a list, a file of lines or of JSON, or 'a,b,c'."""
    if isinstance(classes, str) and "," in classes and not os.path.isfile(classes):  # noqa: PTH113 (Path raises on a long name)
        classes = classes.split(",")
    if isinstance(classes, str | Path):
        classes = _names_in(existing_file(classes, "class list"))
    names = [composed(trimmed(str(name))) for name in classes]
    if not names or "" in names:
        raise InputError("The class list is empty or has blanks: name every class.")
    return names


def index_classes(
    found: Iterable[str], listed: Sequence[str] | None, num_classes: int | None
) -> dict[str, int]:
    """The index of each name: by the list, else its number, else its alphabetical place."""
    names = sorted(set(found))
    numbers = {name: number for name in names if (number := whole_number(name)) is not None}
    if listed is not None and (len(numbers) < len(names) or set(names) <= set(listed)):
        return _places_in(listed, names)
    if len(numbers) == len(names):
        from_one = min(numbers.values(), default=0) > 0 and max(numbers.values()) == num_classes
        # One stray label must not shift all the others.
        shift = from_one and len(set(numbers.values())) > max(numbers.values()) / 2
        return {name: number - shift for name, number in numbers.items()}
    if len(numbers) > len(names) / 2:
        odd = next(name for name in names if name not in numbers)
        raise InputError(
            f"The class {odd!r} is not a number like the others: correct it, or give a class list."
        )
    if num_classes is None or num_classes == len(names):
        return {name: place for place, name in enumerate(names)}
    leading = {name: int(match[1]) for name in names if (match := _NUMBERED.fullmatch(name))}
    if len(set(leading.values())) == len(names) < num_classes:
        first = min(*leading.values(), 1)
        return {name: number - first for name, number in leading.items()}
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault(_aliases(name)[0], name)) != name:
            raise InputError(f"The data has both {other!r} and {name!r}: spell each class one way.")
    raise InputError(
        f"The data names {len(names)} classes and the network has {num_classes}, so their "
        "order is unknown: give the network's class list (--classes)."
    )


def _names_in(path: Path) -> list[str]:
    text = read_text(path)
    if path.suffix.lower() == ".json":
        return _names_in_json(path, text)
    lines = [line for line in map(trimmed, text.split("\n")) if line]
    if path.suffix.lower() in (".csv", ".tsv"):
        lines = [line for line in (each.rstrip(",;\t") for each in lines) if line]
    lines = [_unquoted(line) for line in lines]
    # Lines such as "0,airplane" or "1 001.Albatross", perhaps under a header, in any order.
    for body in (lines, lines[1:]):
        numbered = [re.fullmatch(r"(\d{1,6})\s*[\s,;:]\s*(.+)", line) for line in body]
        by_number = {int(match[1]): match[2] for match in numbered if match}
        first = min(by_number, default=2)
        if first < 2 and len(body) > 1 and sorted(by_number) == [*range(first, first + len(body))]:
            return [_unquoted(by_number[number]) for number in sorted(by_number)]
    return lines


def _unquoted(text: str) -> str:
    quoted = len(text) < 1000 and text.startswith('"') and text.endswith('"')
    cells = next(csv.reader([text])) if quoted else []
    return cells[0] if len(cells) == 1 else text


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


def _places_in(listed: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    exact, loose = defaultdict(set), defaultdict(set)
    for place, name in enumerate(listed):
        exact[name].add(place)
        for alias in _aliases(name):
            loose[alias].add(place)
    indices = {}
    for name in names:
        places = exact.get(name) or next((loose[a] for a in _aliases(name) if a in loose), set())
        if not places:
            raise InputError(f"The class {name!r} is not in the class list: add or rename it.")
        if len(places) > 1:
            raise InputError(
                f"The class {name!r} is in the class list at both {min(places)} and "
                f"{max(places)}: label its images by number, or give the two different names."
            )
        indices[name] = min(places)
    return indices


def _aliases(name: str) -> list[str]:
    """The name in any case, and without the number or WordNet id that it starts with."""
    spellings = [name]
    if match := _WORDNET_ID.fullmatch(name):
        spellings += match.groups()
    elif match := _NUMBERED.fullmatch(name):
        spellings.append(match[2])
    plain = (unicodedata.normalize("NFKC", each).casefold().rstrip(".") for each in spellings)
    return [" ".join(each.replace("_", " ").split()) for each in plain]
