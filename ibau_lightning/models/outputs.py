"""Finds the logits in whatever a network returns."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError


def candidates(output: Any, images: int) -> list[Tensor]:
    """The tensors in `output` that have one row of numbers for each image, the likeliest first."""
    if hasattr(output, "logits"):
        output = output.logits
    elif isinstance(output, Mapping):
        output = output.get("logits", output)
    parts = output if isinstance(output, tuple | list) else [output]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    if not tensors:
        raise InputError(
            f"The network returned a {type(output).__name__} with no logits in it: return a "
            "tensor, a tuple that holds one, or an object or dict with `logits`."
        )
    rows = [_as_rows(tensor, images) for tensor in tensors if tensor.is_floating_point()]
    usable = [each for each in rows if each.ndim == 2 and len(each) == images]
    usable = [a for a in usable if not any(_is_squashed(a, b) for b in usable)] or usable
    return sorted(usable, key=lambda each: each.shape[1] == 1) or tensors[:1]


def scores_in(output: Any, network: nn.Module, images: int) -> Tensor:
    """Of several candidates, the first whose width no layer reads: the others are features."""
    found = candidates(output, images)
    if len(found) == 1:
        return found[0]
    read = widths_read(network)
    return next((each for each in found if each.shape[1] not in read), found[0])


def widths_read(network: nn.Module) -> set[int]:
    """The input widths of the network's linear layers and 1×1 convolutions."""
    return {p.shape[1] for p in network.parameters() if p.ndim >= 2 and p.shape[2:].numel() == 1}


def as_logits(scores: Tensor) -> Tensor:
    """A binary classifier's one logit z becomes (−z/2, z/2), whose softmax is its sigmoid."""
    if scores.ndim == 2 and scores.shape[1] == 1:
        return torch.cat([-scores, scores], 1) / 2
    return scores


def _is_squashed(scores: Tensor, other: Tensor) -> bool:
    """Whether `scores` are the probabilities that go with the logits `other`."""
    if scores is other or scores.shape != other.shape:
        return False
    sums_to_one = (scores >= 0).all() & ((scores.sum(1) - 1).abs() < 0.02).all()
    return bool(sums_to_one | ((scores - other.sigmoid()).abs() < 0.01).all())


def _as_rows(tensor: Tensor, images: int) -> Tensor:
    """Undoes a `squeeze()` too many, or the lack of one after pooling."""
    squeezed = tensor.ndim < 2 and images in (1, tensor.numel())
    pooled = tensor.ndim > 2 and len(tensor) == images and tensor.shape[2:].numel() == 1
    return tensor.reshape(images, -1) if squeezed or pooled else tensor
