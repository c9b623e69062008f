"""Finds a network's keys among a file's, in time that is linear in their number."""

import heapq
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ibau_lightning.weights.files import StoredWeights
from ibau_lightning.weights.folding import folded

_WRAPPER_NAMES = ("module", "_orig_mod")
_USUAL_PREFIXES = ("", "model.", "net.", "network.")
_MOST_MATCHES = 8
# Files from early PyTorch lack this counter, which inference does not use.
_OPTIONAL = "num_batches_tracked"
# AveragedModel's count, a profiler's counts, and a table that Swin now derives.
_BOOKKEEPING = ("n_averaged", "total_ops", "total_params", "relative_position_index")


@dataclass(frozen=True)
class Match:
    """Stored tensors under one prefix, renamed to a network's keys.

    Attributes:
        unexpected: Keys under the prefix that the network lacks.
        outside: Keys beside the prefix.
    """

    name: str
    usual: bool
    tensors: dict[str, Tensor]
    missing: list[str]
    unexpected: dict[str, Tensor]
    outside: list[str]
    from_lightning: bool

    @property
    def is_whole(self) -> bool:
        return not self.missing and not self.unexpected

    @property
    def fits(self) -> bool:
        """A LightningModule may hold losses and metrics beside the network."""
        return self.is_whole and (self.from_lightning or not self.outside)


def matches(stored: list[StoredWeights], expected: Mapping[str, Tensor]) -> list[Match]:
    """The few best ways to read `stored` as the keys of `expected`, best first."""
    wanted, ties = _by_plain_name(expected), _ties(expected)
    required = [n for n, key in wanted.items() if not n.endswith(_OPTIONAL) and key not in ties]
    spare = set(_BOOKKEEPING) - {name.rpartition(".")[2] for name in wanted}
    candidates = []
    for weights in (replace(each, tensors=folded(each.tensors, expected)) for each in stored):
        keys = [key for key in weights.tensors if key.rpartition(".")[2] not in spare]
        offered = _by_plain_name(keys)
        for prefix, inside, found, needed in _count_by_prefix(offered, wanted, required):
            surplus = (inside if weights.from_lightning else len(offered)) - found
            usual = weights.is_usual and prefix in _USUAL_PREFIXES
            rank = (not found, len(required) - needed + surplus, not usual)
            candidates.append((rank, weights, offered, prefix))
    best = heapq.nsmallest(_MOST_MATCHES, candidates, key=lambda candidate: candidate[0])
    return [_with_ties(_match(*candidate[1:], wanted), ties) for candidate in best]


def _ties(expected: Mapping[str, Tensor]) -> dict[str, list[str]]:
    """For each key whose tensor has several keys, all of them."""
    groups = defaultdict(list)
    for key, value in expected.items():
        if isinstance(value, Tensor) and not is_lazy(value) and value.layout == torch.strided:
            groups[value.data_ptr() or key, value.shape, value.stride()].append(key)
    return {key: group for group in groups.values() if len(group) > 1 for key in group}


def _with_ties(match: Match, ties: Mapping[str, list[str]]) -> Match:
    """safetensors stores a shared tensor under only one of its keys."""
    shared = {
        key: match.tensors[other]
        for key in match.missing
        for other in ties.get(key, ())
        if other in match.tensors
    }
    missing = [key for key in match.missing if key not in shared]
    return replace(match, tensors=match.tensors | shared, missing=missing)


def _count_by_prefix(
    offered: Collection[str], wanted: Collection[str], required: Sequence[str]
) -> Iterator[tuple[str, int, int, int]]:
    """Each likely prefix, its keys, and how many of them are wanted and required."""
    anchor, required_names = next(iter(required or wanted), ""), set(required)
    prefixes = {"", *(key.removesuffix(anchor) for key in offered if key.endswith(f".{anchor}"))}
    lengths = set(map(len, prefixes))
    inside, found, needed = Counter[str](), Counter[str](), Counter[str]()
    for key in offered:
        for length in (0, *(dot.end() for dot in re.finditer(r"\.", key))):
            if length in lengths and (prefix := key[:length]) in prefixes:
                inside[prefix] += 1
                found[prefix] += key[length:] in wanted
                needed[prefix] += key[length:] in required_names
    return ((each, inside[each], found[each], needed[each]) for each in sorted(prefixes))


def _match(
    stored: StoredWeights, offered: Mapping[str, str], prefix: str, wanted: Mapping[str, str]
) -> Match:
    inside = {key.removeprefix(prefix): offered[key] for key in offered if key.startswith(prefix)}
    return Match(
        name="/".join((*stored.location, prefix)).strip("/.") or "top level",
        usual=stored.is_usual and prefix in _USUAL_PREFIXES,
        tensors={wanted[key]: stored.tensors[inside[key]] for key in wanted if key in inside},
        missing=[wanted[k] for k in wanted if k not in inside and not k.endswith(_OPTIONAL)],
        unexpected={key: stored.tensors[inside[key]] for key in inside if key not in wanted},
        outside=[offered[key] for key in offered if not key.startswith(prefix)],
        from_lightning=stored.from_lightning,
    )


def _by_plain_name(keys: Iterable[str]) -> dict[str, str]:
    """Each key by its name without what DataParallel and `torch.compile` add."""
    keys = list(keys)
    plain = {".".join(p for p in key.split(".") if p not in _WRAPPER_NAMES): key for key in keys}
    return plain if len(plain) == len(keys) else {key: key for key in keys}
