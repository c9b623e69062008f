"""Makes a network's tensors fit for repair, whatever state they arrive in."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError

_NARROW = (torch.float16, torch.bfloat16)


@contextmanager
def with_gradients() -> Iterator[None]:
    """Lifts a caller's `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def thaw(network: nn.Module) -> None:
    """Copy the tensors that were made under `inference_mode`, which autograd refuses."""
    _refuse_finished_programs(network)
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


def _refuse_finished_programs(network: nn.Module) -> None:
    if isinstance(network, torch.jit.ScriptModule) and next(network.parameters(), None) is None:
        raise InputError(
            "The TorchScript module is frozen or quantised, so it has no weights to change: give "
            "the module as it was before that step."
        )
    if isinstance(network, torch.fx.GraphModule) and "eval" in vars(network):  # It would raise.
        raise InputError(
            "The module comes from torch.export, which fixes its mode and shapes: load its "
            "state dict into the network's own class, and give that."
        )


def widen(network: nn.Module) -> dict[str, torch.dtype]:
    """Turn 16-bit tensors, which a small step cannot move, to float32. Returns what they were."""
    narrow = {
        name: value.dtype for name, value in _tensors(network).items() if value.dtype in _NARROW
    }
    retype(network, dict.fromkeys(narrow, torch.float32))
    return narrow


def narrow_like(network: nn.Module, stored: Iterable[Tensor]) -> None:
    """Give back their type to the tensors that were loaded from 16 bits. No value changes."""
    saved = network.state_dict().keys()
    for dtype in sorted({tensor.dtype for tensor in stored}.intersection(_NARROW), key=str):
        wide = {n: v for n, v in _tensors(network).items() if v.dtype == torch.float32}
        exact = [n for n, v in wide.items() if n in saved and v.to(dtype).float().equal(v)]
        retype(network, dict.fromkeys(exact, dtype))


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
