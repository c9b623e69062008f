"""Cheaper ways to compute common layers. Each can be differentiated twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_folded: ContextVar[dict[Any, tuple[Tensor, Tensor]] | None] = ContextVar("folded", default=None)


class _ExpELU(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor) -> Tensor:
        outputs = inputs.clamp(max=0).exp_().sub_(1).clamp_(min=inputs)
        ctx.save_for_backward(outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return torch.ops.aten.elu_backward(gradient, 1.0, 1.0, 1.0, True, *ctx.saved_tensors)


def elu(inputs: Tensor) -> Tensor:
    """ELU from `exp`, which on the CPU is many times faster than the `expm1` that torch uses."""
    return _ExpELU.apply(inputs)


def dropout(inputs: Tensor, probability: float) -> Tensor:
    """Dropout that cuts each 64-bit random draw into four, since the CPU draws serially."""
    count = inputs.numel()
    draws = torch.empty((count + 3) // 4, dtype=torch.int64, device=inputs.device)
    noise = draws.random_(-(2**63), None).view(torch.int16)[:count]
    # The inputs' own strides, or the product would transpose a channels-last tensor.
    noise = noise.as_strided(inputs.shape, torch.empty_like(inputs).stride())
    kept = (noise >= round((probability - 0.5) * 2**16)).to(inputs.dtype)
    return inputs * kept / (1 - probability)


@contextmanager
def frozen(network: nn.Module) -> Iterator[None]:
    """For a search: no graph is kept for the weights, and each BatchNorm is folded only once."""
    trainable = [parameter for parameter in network.parameters() if parameter.requires_grad]
    token = _folded.set({})
    try:
        for parameter in trainable:
            parameter.requires_grad_(False)
        yield
    finally:
        _folded.reset(token)
        for parameter in trainable:
            parameter.requires_grad_(True)


def folded_conv(inputs: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d) -> Tensor:
    """`norm(conv(inputs))` in eval mode as one convolution; gradients reach both layers."""
    kept, device = _folded.get(), inputs.device.type
    if kept is None:
        weight, bias = _fold(conv, norm)
    else:
        dtype = (
            torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else inputs.dtype
        )
        if (conv, norm, dtype) not in kept:
            weight, bias = _fold(conv, norm)
            kept[conv, norm, dtype] = weight.to(dtype), bias.to(dtype)
        weight, bias = kept[conv, norm, dtype]
    return F.conv2d(inputs, weight, bias, conv.stride, conv.padding, conv.dilation, conv.groups)


def _fold(conv: nn.Conv2d, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
    assert norm.running_mean is not None and norm.running_var is not None
    scale = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    shift = -norm.running_mean if conv.bias is None else conv.bias - norm.running_mean
    return conv.weight * scale[:, None, None, None], shift * scale + norm.bias
