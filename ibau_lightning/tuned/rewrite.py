"""Makes a fused copy of a network, which is faster and shares its weights with the original.

Nothing is traced, so it does not matter how `forward` is written. One pass is watched to see which
layer feeds which, and each layer that has a faster form gets it in the copy.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from ibau_lightning.models.classifier import evaluating
from ibau_lightning.tuned import kernels
from ibau_lightning.tuned.folding import Pair

_PAIRED = (nn.Conv2d, nn.BatchNorm2d, nn.ELU, nn.ReLU, nn.MaxPool2d)
_ATTENTION = (F.scaled_dot_product_attention, F.multi_head_attention_forward)


class FusedCopy(NamedTuple):
    """The copy, and how often each change was made to it."""

    network: nn.Module
    changes: Counter[str]


def rewrite(network: nn.Module, run: Callable[[], Any], *, cpu_kernels: bool) -> FusedCopy:
    """The fused copy of `network` in its train or eval mode. `run` passes images through it."""
    pairs, functions = _watch(network, run)
    copies: dict[nn.Module, Any] = {}
    root, changes = _copy(network, copies), Counter[str]()

    def change(name: str, forwards: dict[nn.Module, Callable[[Tensor], Tensor]]) -> None:
        changes[name] += 1
        for layer, forward in forwards.items():
            copies[layer].forward = forward

    for layer in filter(_is_stock, copies if cpu_kernels else ()):
        if type(layer) is nn.ELU and layer.alpha == 1:
            change("ELU from exp", {layer: kernels.elu})
        elif type(layer) is nn.Dropout and layer.training and 0 < layer.p < 0.99:
            change("faster dropout", {layer: partial(kernels.dropout, probability=layer.p)})
        elif type(layer) is nn.Conv2d and kernels.has_slow_gradients(layer):
            change("depthwise gradients", {layer: partial(kernels.conv, layer=copies[layer])})
    foldable: list[Pair] = []
    for first, second in pairs:
        if _can_fold(first, second):
            foldable.append(Pair(copies[first], copies[second]))
            folded = partial(kernels.folded_conv, pair=foldable[-1], pairs=foldable)
            change("BatchNorm folded", {first: folded, second: _unchanged})
        elif type(first) in (nn.ELU, nn.ReLU) and _is_plain_pool(second):
            # A rising activation commutes with a maximum, and after it has a quarter of the work.
            swapped = {first: copies[second].forward, second: copies[first].forward}
            change("pooling before activation", swapped)

    surroundings: dict[str, Callable[[], Any]] = {}
    if Tensor.view in functions or (cpu_kernels and F.elu in functions):
        surroundings["functions replaced"] = partial(_FasterFunctions, cpu_kernels)
    if cpu_kernels and not functions.isdisjoint(_ATTENTION):
        surroundings["attention spelled out"] = kernels.plain_attention
    changes.update(surroundings.keys())
    if contexts := [*surroundings.values(), *([kernels.folding_once] if foldable else [])]:
        root.forward = partial(_within, contexts, root.forward)
    return FusedCopy(root, changes)


def _copy(layer: Any, copies: dict[nn.Module, Any]) -> Any:
    """A new object for each layer, around the very same tables of parameters, buffers and hooks."""
    if layer is None or isinstance(layer, torch.jit.ScriptModule):
        return layer
    if layer not in copies:
        copies[layer] = copy = object.__new__(type(layer))
        children = {name: _copy(child, copies) for name, child in layer._modules.items()}
        vars(copy).update(vars(layer), _modules=children)
    return copies[layer]


def _watch(network: nn.Module, run: Callable[[], Any]) -> tuple[list[tuple[Any, Any]], set[Any]]:
    """Pairs of layers that run once, the first feeding only the second; and all functions."""
    runs, readers = Counter[nn.Module](), _Readers()
    links: list[tuple[_Output, nn.Module]] = []

    def enter(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        links.extend((output, layer) for output in readers.read(inputs))
        runs[layer] += 1
        readers.inside = True

    def leave(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        readers.outputs[id(output)] = _Output(layer, output)
        readers.inside = False

    layers = [layer for layer in network.modules() if type(layer) in _PAIRED and _is_stock(layer)]
    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(enter))
            stack.enter_context(layer.register_forward_hook(leave))
        with torch.no_grad(), evaluating(network), readers:
            run()
    private = [(output.layer, reader) for output, reader in links if output.readers == 1]
    return [pair for pair in private if runs[pair[0]] == runs[pair[1]] == 1], readers.functions


@dataclass
class _Output:
    layer: nn.Module
    tensor: Tensor  # Kept alive, so that no other takes its id.
    readers: int = 0


class _Readers(TorchFunctionMode):
    """Counts what reads each watched layer's output, and notes the functions between them."""

    def __init__(self) -> None:
        super().__init__()
        self.outputs: dict[int, _Output] = {}
        self.functions: set[Any] = set()
        self.inside = False

    def read(self, arguments: Any) -> list[_Output]:
        found = [self.outputs[key] for key in map(id, _leaves(arguments)) if key in self.outputs]
        for output in found:
            output.readers += 1
        return found

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not self.inside:
            self.functions.add(func)
            self.read([args, [*kwargs.values()]])
        return func(*args, **kwargs)


def _leaves(value: Any) -> list[Any]:
    nested = isinstance(value, list | tuple)
    return [leaf for part in value for leaf in _leaves(part)] if nested else [value]


class _FasterFunctions(TorchFunctionMode):
    def __init__(self, cpu_kernels: bool) -> None:
        super().__init__()
        self._cpu_kernels = cpu_kernels

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.view and len(args) > 1 and not isinstance(args[1], torch.dtype):
            func = Tensor.reshape  # `view` rejects channels-last tensors.
        elif func is F.elu and self._cpu_kernels and kwargs == {"alpha": 1.0, "inplace": False}:
            return kernels.elu(*args)
        return func(*args, **kwargs)


def _within(contexts: list[Callable[[], Any]], forward: Callable[..., Any], *inputs: Any) -> Any:
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context())
        return forward(*inputs)


def _unchanged(inputs: Tensor) -> Tensor:
    return inputs


def _is_stock(layer: nn.Module) -> bool:
    """A hook must see what the layer itself would take and give."""
    return not (layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer))


def _can_fold(conv: nn.Module, norm: nn.Module) -> bool:
    if type(conv) is not nn.Conv2d or type(norm) is not nn.BatchNorm2d:
        return False
    fixed = not norm.training and norm.affine and norm.running_var is not None
    return fixed and conv.padding_mode == "zeros"


def _is_plain_pool(layer: nn.Module) -> bool:
    return type(layer) is nn.MaxPool2d and not layer.return_indices
