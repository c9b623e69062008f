"""Cheaper ways to compute common layers. Each can be differentiated twice."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from ibau_lightning.tuned.folding import Pair, fold

# A convolution's weight and bias with its BatchNorm folded in, under all that they depend on.
FoldedWeights = dict[tuple[Any, ...], tuple[Tensor, Tensor]]

_folded: ContextVar[FoldedWeights | None] = ContextVar("folded", default=None)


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


@contextmanager
def folding_once() -> Iterator[None]:
    """For one pass: its first `folded_conv` folds all layers together, for the others."""
    kept = _folded.get()
    token = _folded.set({} if kept is None else kept)
    try:
        yield
    finally:
        _folded.reset(token)


def folded_conv(inputs: Tensor, pair: Pair, pairs: Sequence[Pair]) -> Tensor:
    """`norm(conv(inputs))` in eval mode as one convolution; gradients reach both layers.

    Args:
        inputs: What the convolution takes.
        pair: The convolution and its BatchNorm.
        pairs: All such pairs of the network.
    """
    kept = _folded.get()
    if kept is None:  # A part of the network was called on its own.
        kept, pairs = {}, [pair]
    channels_last = inputs.ndim == 4 and inputs.stride(1) == 1 < inputs.shape[2:].numel()
    form = _computing_dtype(inputs), channels_last

    def key(of: Pair) -> tuple[Any, ...]:
        # `functional_call` lends the layers other weights, and a part may run under `no_grad`.
        return *of, of.conv.weight, of.norm.weight, *form, torch.is_grad_enabled()

    if (folded := kept.get(key(pair))) is None:
        kept.update(zip(map(key, pairs), fold(pairs, *form), strict=True))
        folded = kept[key(pair)]
    return _convolve(inputs, *folded, pair.conv)


def conv(inputs: Tensor, layer: nn.Conv2d) -> Tensor:
    return _convolve(inputs, layer.weight, layer.bias, layer)


def has_slow_gradients(layer: nn.Conv2d) -> bool:
    """Whether this is a depthwise convolution whose gradients the CPU computes by plain loops."""
    depthwise = layer.groups == layer.in_channels == layer.out_channels > 1
    usual = layer.dilation == (1, 1) and layer.padding_mode == "zeros"
    padded = zip(layer.padding, layer.kernel_size, strict=False)
    fits = all(isinstance(margin, int) and margin < side for margin, side in padded)
    return depthwise and usual and fits and (max(layer.kernel_size) > 3 or max(layer.stride) > 1)


@contextmanager
def plain_attention() -> Iterator[None]:
    """In bfloat16 on the CPU, the backward of fused attention is slower than plain products."""
    if not (torch.is_grad_enabled() and torch.is_autocast_enabled("cpu")):
        yield
        return
    # Despite its place, this switch serves every device. Without it the products run in float32.
    switches = torch.backends.cuda
    allowed = switches.fp16_bf16_reduction_math_sdp_allowed()
    switches.allow_fp16_bf16_reduction_math_sdp(True)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        switches.allow_fp16_bf16_reduction_math_sdp(allowed)


def _convolve(inputs: Tensor, weight: Tensor, bias: Tensor | None, layer: nn.Conv2d) -> Tensor:
    if inputs.is_cpu and has_slow_gradients(layer):
        dtype = _computing_dtype(inputs)
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        return _Depthwise.apply(inputs.to(dtype), weight.to(dtype), bias.to(dtype), layer)
    return F.conv2d(inputs, weight, bias, layer.stride, layer.padding, layer.dilation, layer.groups)


def _computing_dtype(inputs: Tensor) -> torch.dtype:
    device = inputs.device.type
    lowered = torch.is_autocast_enabled(device) and inputs.dtype != torch.float64
    return torch.get_autocast_dtype(device) if lowered else inputs.dtype


class _Depthwise(torch.autograd.Function):
    """Computes both gradients as forward convolutions, which have fast kernels."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor, layer: Any) -> Tensor:
        ctx.save_for_backward(inputs, weight)
        ctx.layer = layer
        return F.conv2d(inputs, weight, bias, layer.stride, layer.padding, 1, layer.groups)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (inputs, weight), layer = ctx.saved_tensors, ctx.layer
        count, channels, height, width = inputs.shape
        (rows, columns), (down, across) = layer.kernel_size, layer.stride
        top, left = layer.padding
        gradients: list[Tensor | None] = [None] * 4
        if ctx.needs_input_grad[0]:
            spread = gradient
            if (down, across) != (1, 1):
                sides = height + 2 * top - rows + 1, width + 2 * left - columns + 1
                spread = gradient.new_zeros(count, *sides, channels).permute(0, 3, 1, 2)
                spread[:, :, ::down, ::across] = gradient
            margins = rows - 1 - top, columns - 1 - left
            gradients[0] = F.conv2d(spread, weight.flip(2, 3), None, 1, margins, 1, channels)
        if ctx.needs_input_grad[1]:
            # Each image's gradient is a kernel that slides over that image.
            maps = inputs.permute(2, 3, 0, 1).reshape(1, height, width, -1).permute(0, 3, 1, 2)
            sliding = gradient.flatten(0, 1)[:, None]
            each = F.conv2d(maps, sliding, None, 1, (top, left), (down, across), len(sliding))
            gradients[1] = each[0, :, :rows, :columns].reshape(count, *weight.shape).sum(0)
        if ctx.needs_input_grad[2]:
            gradients[2] = gradient.sum((0, 2, 3))
        return tuple(gradients)
