"""Writes a module's parts as plain values, in the form that a config gives them."""

import inspect
import math
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

_NOT_SETTINGS = ("params", "optimizer")  # What a factory is called with.
_MOST_VALUES = 16  # Of an array. A larger one is data, and not a setting.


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
        return value.tolist() if math.prod(value.shape) <= _MOST_VALUES else "..."
    if isinstance(value, partial) and value.args and isinstance(value.args[-1], type):
        value = partial(value.args[-1], **value.keywords)  # jsonargparse wraps the class.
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


def flattened(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns described settings under keys such as `optimizer.lr`, with classes by short names."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping) and "class_path" in value:
            flat[name] = _short(value)
            flat |= {f"{name}.{key}": each for key, each in flattened(value["init_args"]).items()}
        else:
            flat[name] = _short(value)
    return flat


def _short(value: Any) -> Any:
    if isinstance(value, Mapping) and "class_path" in value:
        return value["class_path"].rpartition(".")[2]
    return [_short(each) for each in value] if isinstance(value, list) else value


def argument_names(kind: type) -> list[str]:
    """Returns the arguments of `kind`, with those that it passes on to its base as `**options`."""
    names: list[str] = []
    for base in (each for each in kind.__mro__ if "__init__" in vars(each)):
        parameters = _parameters(base).values()
        names += [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            break
    return [*dict.fromkeys(names)]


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
