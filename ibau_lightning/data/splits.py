"""Chooses among the parts of a data set that comes split, as into train and val."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

_HELD_OUT_FIRST = (
    ("val", "valid", "validation", "dev", "eval"),
    ("test", "testing"),
    ("train", "training"),
)


def split_rank(name: str) -> int | None:
    """0 for a name such as val or x_val, 1 for test, 2 for train, and otherwise None."""
    words = set(re.findall(r"[a-z]+", name.lower()))
    ranks = [rank for rank, names in enumerate(_HELD_OUT_FIRST) if words & set(names)]
    return ranks[0] if len(ranks) == 1 else None


def by_preference(names: Iterable[str], training: bool) -> list[str]:
    """The names of splits. A defence takes training images last, since they may be poisoned."""
    ranked = [(rank, name) for name in names if (rank := split_rank(name)) is not None]
    return [name for _, name in sorted(ranked, key=lambda r: -r[0] if training else r[0])]


def announce(source: Path, name: str, training: bool) -> None:
    risky = not training and split_rank(name) == len(_HELD_OUT_FIRST) - 1
    advice = " A model's own training images may carry its trigger." if risky else ""
    warnings.warn(f"{source} is split into parts; took {name!r}.{advice}", stacklevel=2)
