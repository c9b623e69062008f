"""A benchmark's results in memory: one row for each victim, defence and seed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

Row = dict[str, Any]


def by_cell(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    """The rows of each pair of a victim and a defence, which differ only in their seed."""
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["attack"], row["defense"]].append(row)
    return groups


def values_of(runs: Sequence[Row], key: str, scale: float = 1) -> list[float]:
    """One column of the rows that have it, multiplied by `scale`."""
    return [scale * run[key] for run in runs if run.get(key) is not None]


def any_has(rows: Sequence[Row], key: str) -> bool:
    return any(key in row for row in rows)


def points_lost(run: Mapping[str, Any]) -> float:
    """The clean accuracy that a defence cost, in percentage points."""
    return 100 * (run["acc_before"] - run["acc"])
