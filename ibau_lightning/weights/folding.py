"""Turns what pruning, weight norm and spectral norm store back into the weights they stand for."""

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor


def _masked(weight: Tensor, mask: Tensor) -> Tensor | None:
    return weight * mask.to(weight.dtype) if mask.shape == weight.shape else None


def _weight_normed(length: Tensor, direction: Tensor) -> Tensor | None:
    sides = length.shape if length.ndim else (1,) * direction.ndim
    pairs = list(zip(sides, direction.shape, strict=False))
    if len(sides) != direction.ndim or any(side not in (1, full) for side, full in pairs):
        return None
    squares = direction.float().square().sum_to_size(sides)
    return length * direction / squares.sqrt()


def _spectrally_normed(weight: Tensor, left: Tensor, right: Tensor) -> Tensor | None:
    """As in eval mode. A transposed convolution has its outputs second."""
    for rows in range(min(2, weight.ndim)):
        matrix = weight.float().movedim(rows, 0).reshape(weight.shape[rows], -1)
        if matrix.shape == (*left.shape, *right.shape):
            return weight / torch.dot(left.float(), matrix @ right.float())
    return None


# The keys that take the place of the parameter "{}", in PyTorch's older and newer spellings.
_FORMS: dict[tuple[str, ...], Callable[..., Tensor | None]] = {
    ("{}_orig", "{}_mask"): _masked,
    ("{}_orig", "{}_u", "{}_v"): _spectrally_normed,
    ("{}_g", "{}_v"): _weight_normed,
    ("parametrizations.{}.original0", "parametrizations.{}.original1"): _weight_normed,
    (
        "parametrizations.{}.original",
        "parametrizations.{}.0._u",
        "parametrizations.{}.0._v",
    ): _spectrally_normed,
}


def folded(tensors: Mapping[str, Tensor], expected: Collection[str]) -> dict[str, Tensor]:
    """`tensors`, with each form folded that the network, whose keys are `expected`, lacks."""
    result = dict(tensors)
    for form, fold in _FORMS.items():
        if _groups(expected, form):
            continue
        for key, parts in _groups(result, form).items():
            values = [result[part] for part in parts]
            dense = not any(value.is_meta for value in values)
            if dense and key not in result and (weight := fold(*values)) is not None:
                result[key] = weight
                for part in parts:
                    del result[part]
    return result


def _groups(keys: Collection[str], form: tuple[str, ...]) -> dict[str, list[str]]:
    """The keys that are in `form`, by the key that they stand for."""
    before, after = form[0].split("{}")
    groups = {}
    for key in keys:
        if key.endswith(after):
            layer, dot, name = key.removesuffix(after).rpartition(".")
            layer = (layer + dot).removesuffix(before)
            parts = [layer + pattern.format(name) for pattern in form]
            if all(part in keys for part in parts):
                groups[layer + name] = parts
    return groups
