"""Reads what a network computes on the way to its logits."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Classifier, evaluating


def last_linear(network: nn.Module) -> nn.Linear:
    linear = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
    if not linear:
        raise InputError("The network has no nn.Linear to read features from: give another.")
    return linear[-1]


def inputs_of(layer: nn.Module, classifier: Callable[[Tensor], Tensor], pixels: Tensor) -> Tensor:
    """What `layer` is given when `classifier` runs."""
    seen: list[Tensor] = []
    with layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        classifier(pixels)
    return seen[-1].float()


@contextmanager
def outputs_of(network: nn.Module, names: Sequence[str]) -> Iterator[dict[str, Tensor]]:
    """The latest output of each named module."""
    outputs: dict[str, Tensor] = {}
    with _watching(network, names, outputs.__setitem__):
        yield outputs


def stage_ends(plain: Classifier, pixels: Tensor) -> list[str]:
    """For each size that convolutions work at, the last outermost module whose output has it."""
    calls = _calls(plain, pixels)
    once = Counter(name for name, _, _ in calls)
    outermost_last = sorted(calls, key=lambda call: -call[0].count("."))
    ends = {shape[2:]: name for name, _, shape in outermost_last if once[name] == 1}
    sizes = dict.fromkeys(shape[2:] for _, layer, shape in calls if isinstance(layer, nn.Conv2d))
    return [ends[size] for size in sizes if size in ends and size.numel() > 1]


def check_feature_maps(plain: Classifier, pixels: Tensor, names: Sequence[str]) -> None:
    maps = list(dict.fromkeys(name for name, _, shape in _calls(plain, pixels) if len(shape) == 4))
    if not names or not set(names) <= set(maps):
        raise InputError(
            f"layers={list(names)} are not modules that return (N, C, H, W): "
            + (f"name some such as {', '.join(maps[-3:])}." if maps else "this network has none.")
        )


def channel_reader(plain: Classifier, pixels: Tensor) -> tuple[str, int]:
    """The linear layer that reads the last convolution's channels, and their number.

    Without one, as in a transformer, it is the last linear layer, and each input is a channel.
    """
    head, channels = last_linear(plain.network), 0
    reader = None
    for name, layer, shape in _calls(plain, pixels):
        if isinstance(layer, nn.Conv2d):
            channels, reader = shape[1], None
        elif isinstance(layer, nn.Linear) and reader is None:
            fits = channels and len(shape) == 2 and layer.in_features % channels == 0
            if fits or layer is head:
                reader = name, channels if fits else layer.in_features
    if reader is None:
        raise InputError("No nn.Linear follows the last convolution: use another defence.")
    return reader


def _calls(plain: Classifier, pixels: Tensor) -> list[tuple[str, nn.Module, torch.Size]]:
    """Each module that returned a tensor, in the order in which they did."""
    layers, calls = dict(plain.network.named_modules()), []

    def note(name: str, output: Any) -> None:
        if isinstance(output, Tensor):
            calls.append((name, layers[name], output.shape))

    with torch.no_grad(), evaluating(plain.network), _watching(plain.network, [*layers], note):
        plain(pixels)
    return calls


@contextmanager
def _watching(
    network: nn.Module, names: Sequence[str], note: Callable[[str, Any], None]
) -> Iterator[None]:
    def hook(name: str, layer: nn.Module, inputs: Any, output: Any) -> None:
        note(name, output)

    with ExitStack() as hooks:
        for name in names:
            layer = network.get_submodule(name)
            hooks.enter_context(layer.register_forward_hook(partial(hook, name)))
        yield
