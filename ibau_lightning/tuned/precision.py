"""Makes a network's tensors fit for repair, whatever state they arrive in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn


@contextmanager
def with_gradients() -> Iterator[None]:
    """Lifts a caller's `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def thaw(network: nn.Module) -> None:
    """Copy the tensors that were made under `inference_mode`, which autograd refuses."""
    copies: dict[Tensor, Tensor] = {}
    with with_gradients():
        for layer in network.modules():
            held = [*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False)]
            for name, value in [*held, *vars(layer).items()]:
                if isinstance(value, Tensor) and value.is_inference():
                    copy = value.detach().clone()
                    if isinstance(value, nn.Parameter):
                        copy = nn.Parameter(copy, value.requires_grad)
                    setattr(layer, name, copies.setdefault(value, copy))


def widen(network: nn.Module) -> dict[str, torch.dtype]:
    """Turn 16-bit tensors, which a small step cannot move, to float32. Returns what they were."""
    narrow = {
        name: value.dtype
        for name, value in _tensors(network).items()
        if value.dtype in (torch.float16, torch.bfloat16)
    }
    retype(network, dict.fromkeys(narrow, torch.float32))
    return narrow


def retype(network: nn.Module, dtypes: Mapping[str, torch.dtype]) -> None:
    tensors = _tensors(network)
    for name, dtype in dtypes.items():
        tensors[name].grad = None
        tensors[name].data = tensors[name].data.to(dtype)


@contextmanager
def widened(network: nn.Module) -> Iterator[None]:
    narrow = widen(network)
    try:
        yield
    finally:
        retype(network, narrow)


def _tensors(network: nn.Module) -> dict[str, Tensor]:
    return dict(network.named_parameters()) | dict(network.named_buffers())
