"""Folds BatchNorm layers in eval mode into the convolutions before them, many layers at once."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# In weights. For a larger kernel, the copy that joins it to others costs more than it saves.
_LARGEST_JOINED = 2**18


class Pair(NamedTuple):
    """A convolution, and the BatchNorm that alone reads its output."""

    conv: nn.Conv2d
    norm: nn.BatchNorm2d


def fold(
    pairs: Sequence[Pair], dtype: torch.dtype, channels_last: bool
) -> list[tuple[Tensor, Tensor]]:
    """For each pair, the weight and bias of the one convolution that equals it.

    The channels of all layers are joined, and so are the kernels whose filters have one shape. The
    number of operators then depends on the number of shapes, and not on the network's depth.
    """
    alike = defaultdict(list)
    for pair in pairs:
        weight = pair.conv.weight
        alone = pair if weight.numel() > _LARGEST_JOINED else None
        alike[weight.shape[1:], weight.requires_grad, alone].append(pair)
    ordered = [pair for group in alike.values() for pair in group]
    scales, biases = _scales_and_biases(ordered)

    layout = torch.channels_last if channels_last else torch.contiguous_format
    channels = [[len(conv.weight) for conv, _ in group] for group in alike.values()]
    weights: list[Tensor] = []
    parts = zip(alike.values(), channels, scales.split([*map(sum, channels)]), strict=True)
    for group, sizes, scale in parts:
        kernels = _joined([conv.weight for conv, _ in group])
        # As matrices, so that the gradients come back contiguous whatever the layout.
        scaled = (kernels.flatten(1) * scale[:, None]).view(kernels.shape)
        scaled = scaled.to(dtype).contiguous(memory_format=layout)
        weights += scaled.split(sizes) if len(sizes) > 1 else [scaled]
    each_bias = biases.to(dtype).split([len(weight) for weight in weights])
    folded = dict(zip(ordered, zip(weights, each_bias, strict=True), strict=True))
    return [folded[pair] for pair in pairs]


def _scales_and_biases(pairs: Sequence[Pair]) -> tuple[Tensor, Tensor]:
    """For the channels of all pairs in a row: the factor of each filter, and its new bias."""
    norms: list[Any] = [norm for _, norm in pairs]
    variances = [norm.running_var for norm in norms]
    if len({norm.eps for norm in norms}) == 1:
        variance = _joined(variances) + norms[0].eps
    else:
        variance = _joined(torch._foreach_add(variances, [norm.eps for norm in norms]))
    scale = _joined([norm.weight for norm in norms]) * variance.rsqrt()
    means = _joined([norm.running_mean for norm in norms])
    if any(conv.bias is not None for conv, _ in pairs):
        zeros = torch.zeros_like(means).split([len(each) for each in variances])
        own = [conv.bias for conv, _ in pairs]
        means = means - _joined([z if b is None else b for b, z in zip(own, zeros, strict=True)])
    return scale, _joined([norm.bias for norm in norms]) - means * scale


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([*tensors]) if len(tensors) > 1 else tensors[0]
