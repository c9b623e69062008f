"""Turns the names of classes into the indices of a network's logits."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

from ibau_lightning.errors import InputError

_Places = dict[str, set[int]]

# Spreadsheets write 3 as 3.0 or 3,0, and NumPy as 3.000e+00.
_NUMBER = re.compile(r"[+-]?\d{1,9}([.,]\d+)?([eE][+-]?\d{1,2})?")
# As in 001.Albatross, 3_cat or "3: cat".
_NUMBERED = re.compile(r"(\d{1,6})[\s._:,;-]+(\D.*|\d+\D.*)")
_WORDNET_ID = re.compile(r"(n\d{8})[\s,_-]+(.+)")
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


def index_classes(
    found: Iterable[str],
    listed: Sequence[str] | None,
    num_classes: int | None,
    synonyms: Sequence[Sequence[str]] | None = None,
) -> dict[str, int]:
    """Each name's index: by the list, the model's `synonyms`, its number, or the alphabet."""
    names = sorted(set(found))
    numbers = {name: number for name in names if (number := whole_number(name)) is not None}
    if listed is not None and (len(numbers) < len(names) or set(names) <= set(listed)):
        return _places_in([(name,) for name in listed], names)
    if listed is None and synonyms:
        digits_are_names = set(names) <= {name for each in synonyms for name in each}
        try:
            if len(numbers) < len(names) or digits_are_names:
                return _places_in(synonyms, names)
        except InputError as error:
            if len(names) != num_classes:  # Else the names may be left from its first training.
                raise InputError(f"{error} That list is the model's own.") from error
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
        "order is unknown: give the network's class list (--classes), or no labels at all."
    )


def is_known(name: str, synonyms: Sequence[Sequence[str]], num_classes: int) -> bool:
    """Whether it could be a class: by its number, or as one of the model's own names."""
    numbered = _NUMBERED.fullmatch(name)
    number = int(numbered[1]) if numbered else whole_number(name)
    if number is not None and number <= num_classes:
        return True
    return not _lookup(tuple(map(tuple, synonyms)))[1].keys().isdisjoint(_aliases(name))


@lru_cache(maxsize=2)
def _lookup(listed: tuple[tuple[str, ...], ...]) -> tuple[_Places, _Places]:
    """The classes that have each spelling as it is, and loosely."""
    exact, loose, parts = defaultdict(set), defaultdict(set), defaultdict(set)
    for place, names in enumerate(listed):
        for name in names:
            exact[name].add(place)
            for alias in _aliases(name):
                loose[alias].add(place)
                for synonym in alias.split(","):  # As in "tench, Tinca tinca".
                    parts[synonym.strip()].add(place)
    return dict(exact), dict(parts | loose)


def _places_in(listed: Sequence[Sequence[str]], names: Sequence[str]) -> dict[str, int]:
    exact, loose = _lookup(tuple(map(tuple, listed)))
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
    return [" ".join(re.sub("[_-]", " ", each).split()) for each in plain]
