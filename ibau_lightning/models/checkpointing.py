"""Turns a network's own activation checkpointing off for the length of one forward pass.

Checkpointing repeats part of the pass during the backward pass, when the weights and functions
that `Classifier` substitutes are no longer in place. Its reentrant form also refuses
`autograd.grad`. `images_per_pass` bounds the memory instead.
"""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch.utils.checkpoint
from torch import nn

_CHECKPOINT = torch.utils.checkpoint.checkpoint
_OPTIONS = inspect.signature(_CHECKPOINT).parameters
_BINDINGS: WeakKeyDictionary[nn.Module, list[tuple[Any, str]]] = WeakKeyDictionary()


@contextmanager
def without_checkpointing(network: nn.Module) -> Iterator[None]:
    """PyTorch has no switch for this, so its function is replaced wherever the layers find it."""
    if network not in _BINDINGS:
        _BINDINGS[network] = _bindings(network)
    before = [(source, name, getattr(source, name)) for source, name in _BINDINGS[network]]
    for source, name, _ in before:
        setattr(source, name, _call_directly)
    try:
        yield
    finally:
        for source, name, function in before:
            setattr(source, name, function)


def _bindings(network: nn.Module) -> list[tuple[Any, str]]:
    """Each name for the function, in PyTorch and in the files that define the network's layers."""
    files = {kind.__module__ for layer in network.modules() for kind in type(layer).__mro__}
    sources = [torch.utils.checkpoint, *filter(None, map(sys.modules.get, files))]
    return [
        (source, name)
        for source in sources
        for name, value in vars(source).items()
        if value is _CHECKPOINT or value is _call_directly
    ]


def _call_directly(function: Any = None, *args: Any, **kwargs: Any) -> Any:
    if function is None:  # It is used as a decorator.
        return lambda decorated: decorated
    return function(*args, **{key: value for key, value in kwargs.items() if key not in _OPTIONS})
