"""Writes a module's parts as plain values, in the form that a config gives them."""

import inspect
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

_NOT_SETTINGS = ("params", "optimizer")  # What a factory is called with.


def describe(value: Any) -> Any:
    """Returns `value` as numbers, strings, lists and dicts.

    An object becomes its `class_path`, and as `init_args` those of its class's arguments that it
    keeps as attributes. A class or a `partial` of one becomes the same, with its defaults.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): describe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    if isinstance(value, type | partial):
        kind = value.func if isinstance(value, partial) else value
        arguments = {
            name: each.default
            for name, each in _parameters(value).items()
            if name not in _NOT_SETTINGS and each.default is not each.empty
        }
    else:
        kind = value if inspect.isroutine(value) else type(value)
        names = [name for name in _parameters(kind) if hasattr(value, name)]
        arguments = {name: getattr(value, name) for name in names}
    return {"class_path": class_path(kind), "init_args": describe(arguments)}


def class_path(kind: Any) -> str:
    """Returns the shortest path by which `kind` is imported."""
    name = getattr(kind, "__qualname__", type(kind).__qualname__)
    packages = str(getattr(kind, "__module__", "")).split(".")
    for depth in range(1, len(packages)):
        module = sys.modules.get(".".join(packages[:depth]))
        if module is not None and vars(module).get(name) is kind:
            return f"{module.__name__}.{name}"
    return ".".join([*packages, name])


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # It is written in C.
        return {}
