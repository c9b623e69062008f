"""Switches a network to eval mode without changing a weight.

Some layers rewrite their weights when the mode changes. loralib's add their low-rank update in
`eval()` and subtract it in `train()`. Here they stay unmerged, which computes the same function.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ibau_lightning.models.backends import differentiable_recurrence, full_float32


class _Snapshot:
    """A copy of the tensors and attributes of a module and of all its layers."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._values = [(tensor, tensor.detach().clone()) for tensor in self._tensors()]
        self._tables: list[tuple[Any, list[tuple[str, Any]]]] = [
            (table, list(table.items()))
            for layer in module.modules()
            for table in (vars(layer), layer._parameters, layer._buffers)
        ]

    def tensors_changed(self) -> bool:
        now = self._tensors()
        return len(now) != len(self._values) or not all(
            tensor.equal(value) for tensor, (_, value) in zip(now, self._values, strict=True)
        )

    def restore(self) -> None:
        for table, content in self._tables:
            for name, value in content:
                table[name] = value
        for tensor, value in self._values:
            if not tensor.equal(value.to(tensor)):
                tensor.data.copy_(value)

    def _tensors(self) -> list[Tensor]:
        tensors = (*self._module.parameters(), *self._module.buffers())
        return [each for each in tensors if not is_lazy(each) and each.layout == torch.strided]


@contextmanager
def keeping_state(network: nn.Module) -> Iterator[None]:
    """Undo any change to the network, such as a forward pass that clamps weights in place."""
    snapshot = _Snapshot(network)
    try:
        yield
    finally:
        snapshot.restore()


def set_eval_mode(network: nn.Module) -> None:
    """Call `network.eval()`, and undo whatever that does to the weights."""
    snapshots = [_Snapshot(layer) for layer in network.modules() if _has_own_modes(layer)]
    network.eval()
    with _keeping_mode_flags(network):
        for snapshot in [each for each in snapshots if each.tensors_changed()]:
            snapshot.restore()


def unmerge(network: nn.Module) -> None:
    """Undo what an earlier `eval()` did to the weights. The network stays in its mode.

    A new instance expects its state dict in this form.
    """
    if any(map(_has_own_modes, network.modules())):
        was_training = network.training
        with _keeping_mode_flags(network):
            network.train()
            if not was_training:
                set_eval_mode(network)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Eval mode in true float32, without the code that has no second derivative.

    That is compiled code, and cuDNN's recurrent layers.
    """
    with (
        _keeping_mode_flags(network),
        torch.compiler.set_stance("force_eager"),
        full_float32(),
        differentiable_recurrence(network),
    ):
        if any(layer.training for layer in network.modules()):
            set_eval_mode(network)
        yield


def _has_own_modes(layer: nn.Module) -> bool:
    return type(layer).train is not nn.Module.train or type(layer).eval is not nn.Module.eval


@contextmanager
def _keeping_mode_flags(network: nn.Module) -> Iterator[None]:
    flags = [(layer, layer.training) for layer in network.modules()]
    try:
        yield
    finally:
        for layer, training in flags:
            if layer.training != training:
                layer.training = training
