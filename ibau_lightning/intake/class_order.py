"""Sees in a confusion matrix that the data numbers its classes otherwise than the network."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import bdtrc
from torch import Tensor

_IMAGES_PER_CLASS = 12
_MOST_EXTRA_IMAGES = 1500
# Against even odds, which are already far worse than any two classes of a sound setup have.
_SIGNIFICANCE = 0.01
_MOVES_SHOWN = 4
_LONGEST_LIST = 2000


def images_to_add(labels: Tensor, predicted: Tensor) -> Tensor:
    """More of the classes that look wrong, or were not seen, in the first `len(predicted)`."""
    seen = len(predicted)
    counts = labels[:seen].bincount(minlength=int(labels.max()) + 1)
    hits = labels[:seen][labels[:seen] == predicted].bincount(minlength=len(counts))
    doubtful = ((2 * hits <= counts) & (counts < _IMAGES_PER_CLASS)).nonzero()[:, 0]
    extra = [
        (labels[seen:] == label).nonzero()[: _IMAGES_PER_CLASS - counts[label], 0] + seen
        for label in sorted(set(doubtful.tolist()) & set(labels.tolist()), key=lambda c: -counts[c])
    ]
    return torch.cat([labels[:0], *extra])[:_MOST_EXTRA_IMAGES]


def find_moves(labels: Tensor, predicted: Tensor) -> dict[int, int]:
    """For each label that the network clearly calls by another index, that index."""
    labels, predicted = labels[predicted >= 0], predicted[predicted >= 0]
    rows, row_of = np.unique(labels.numpy(), return_inverse=True)
    columns = np.union1d(rows, predicted.numpy())
    confusion = np.zeros((len(rows), len(columns)), dtype=np.float32)
    np.add.at(confusion, (row_of, columns.searchsorted(predicted.numpy())), 1)
    # The half keeps a class in its place when nothing speaks for moving it.
    _, chosen = linear_sum_assignment(confusion + 0.5 * (rows[:, None] == columns), maximize=True)
    moves = {int(a): int(b) for a, b in zip(rows, columns[chosen], strict=True) if a != b}
    kept = confusion[np.arange(len(rows)), columns.searchsorted(rows)]
    moved, totals = confusion[np.arange(len(rows)), chosen], confusion.sum(1)

    def is_clear(chain: Sequence[int]) -> bool:
        at = rows.searchsorted(chain)
        # One image of each class is spent on choosing its place.
        wins, losses = int(moved[at].sum()) - len(at), int(kept[at].sum())
        return (
            # A lone class that goes to one outside the data may only be hard.
            len(at) > 1
            and (moved[at] > kept[at]).mean() >= 0.75
            and wins >= max(3 * losses, 0.4 * (totals[at].sum() - len(at)), 1)
            and bdtrc(wins - 1, wins + losses, 0.5) < _SIGNIFICANCE
        )

    chains = list(_chains(moves))
    clear = [label for chain in chains if is_clear(chain) for label in chain]
    # Many short cycles may be clear only together. Once one is clear, they are no surprise.
    likely = [c for c in chains if _is_closed(c, moves) and _mostly(moved, totals, rows, c)]
    together = [label for chain in likely for label in chain]
    if clear or (together and is_clear(together)):
        return {label: moves[label] for label in sorted({*clear, *together})}
    return {}


def explain_moves(
    moves: Mapping[int, int], spelled: Mapping[int, str], listed: Sequence[str] | None, count: int
) -> str:
    """The fault and its remedy.

    Args:
        moves: From `find_moves`.
        spelled: Each label as a folder or a table spells it; empty if the data has only numbers.
        listed: The class list that was given.
        count: The network's classes.
    """
    if listed and spelled and not all(name.isdigit() for name in spelled.values()):
        spelled = dict(enumerate(listed)) | dict(spelled)
    shown = [
        f"{spelled[old]!r} is its class {new}, not {old}"
        if spelled
        else f"{old} is its class {new}"
        for old, new in list(moves.items())[:_MOVES_SHOWN]
    ]
    more = f", and {len(moves) - len(shown)} more differ" if len(moves) > len(shown) else ""
    fault = f"The data's class order is not the network's ({'; '.join(shown)}{more})"
    if not spelled:
        changes = ", ".join(f"{old} to {new}" for old, new in moves.items())
        return f"{fault}: change the labels {_clipped(changes)}."
    by_place = {moves.get(label, label): name for label, name in spelled.items() if label in moves}
    staying = {label: name for label, name in spelled.items() if label not in moves}
    displaced = [name for label, name in staying.items() if label in by_place]
    by_place = staying | by_place
    order = [
        by_place.get(place) or (displaced.pop() if displaced else f"class_{place}")
        for place in range(count)
    ]
    flag = shlex.join(["--classes", *order])
    if len(flag) > _LONGEST_LIST:
        flag = "--classes with a file of the names in the network's order"
    return f"{fault}{_cause(order)}: use {flag}"


def _chains(moves: Mapping[int, int]) -> Iterator[list[int]]:
    """The cycles, and the paths that end at a class which the data lacks."""
    left = dict(moves)
    for label in [*sorted(set(moves) - set(moves.values())), *moves]:
        chain = []
        while label in left:
            chain.append(label)
            label = left.pop(label)
        if chain:
            yield chain


def _is_closed(chain: Sequence[int], moves: Mapping[int, int]) -> bool:
    return moves[chain[-1]] == chain[0]


def _mostly(moved: np.ndarray, totals: np.ndarray, rows: np.ndarray, chain: Sequence[int]) -> bool:
    at = rows.searchsorted(chain)
    return bool(moved[at].sum() > 0.6 * totals[at].sum())


def _cause(order: list[str]) -> str:
    if order == sorted(order):
        return ". The network has them sorted as text"
    if order == sorted(order, key=str.casefold):
        return ". Capitals sort first here, but not for the network"
    if order == sorted(order, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(12), name)):
        return ". The network has them sorted by number"
    return ""


def _clipped(text: str) -> str:
    return text if len(text) < _LONGEST_LIST else f"{text[:_LONGEST_LIST].rpartition(',')[0]}, …"
