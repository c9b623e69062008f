"""Rebuilds a module's arguments from its checkpoint, without importing what the file names."""

import sys
import warnings
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import fsspec
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ibau_lightning import models
from ibau_lightning.errors import InputError, first_line, require_format
from ibau_lightning.files import existing_file
from ibau_lightning.minimax.balls import Ball
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Search
from ibau_lightning.minimax.solvers import Solver
from ibau_lightning.search.space import Space
from ibau_lightning.training.describing import argument_names
from ibau_lightning.training.progress import (
    ARGUMENTS_KEY,
    CHECKPOINT_FORMAT,
    FORMAT_KEY,
    SETTINGS_KEY,
)
from ibau_lightning.weights.files import check_checkpoint

_BUILT_IN = {name: getattr(models, name) for name in models.__all__}
_PARTS = (Search, Ball, OuterLoss, IndirectTerm, Solver, Space)
_FACTORIES = (Optimizer, LRScheduler)
_GIVE_THE_MODEL = "pass it as load_from_checkpoint(path, model=...)"


def require_our_format(checkpoint: Any) -> None:
    if not isinstance(checkpoint, dict) or FORMAT_KEY not in checkpoint:
        raise InputError("ckpt_path is not one of our checkpoints: give the file as weights.")
    require_format(checkpoint[FORMAT_KEY], CHECKPOINT_FORMAT, "The checkpoint")


def read_checkpoint(
    source: str | Path | IO[bytes], map_location: Any, weights_only: bool
) -> dict[str, Any]:
    """Returns one of our checkpoints, from a path, an address for fsspec, or an open file."""
    with ExitStack() as files:
        if isinstance(source, str) and "://" in source:
            source = files.enter_context(fsspec.open(source, "rb"))
        elif isinstance(source, str | Path):
            source = existing_file(source, "checkpoint")
            if weights_only:
                check_checkpoint(source)
        checkpoint = torch.load(source, map_location or "cpu", weights_only=weights_only)
    require_our_format(checkpoint)
    return checkpoint


def stored_arguments(
    kind: type, checkpoint: Mapping[str, Any], given: Collection[str]
) -> dict[str, Any]:
    """Returns the arguments of `kind` that the checkpoint holds, but for those that are `given`."""
    wanted = set(argument_names(kind)) - {*given, "weights"}
    # Formats before 4 hold only the fixed settings, where the optimizer is a bare name.
    described = {k: v for k, v in checkpoint.get(SETTINGS_KEY, {}).items() if k != "optimizer"}
    described |= checkpoint.get(ARGUMENTS_KEY, {})
    arguments = {}
    if "model" in wanted:
        arguments["model"] = _rebuild_network(described.get("model"), checkpoint["state_dict"])
    arguments |= _rebuild_arguments(described, wanted - {"model"})
    of_subclass = checkpoint.get("hyper_parameters", {})
    return arguments | {name: of_subclass[name] for name in wanted & of_subclass.keys()}


def describe_network(network: nn.Module) -> dict[str, Any]:
    """Returns the name of its class, and its arguments if it is one of the built-in networks."""
    name = type(network).__name__
    is_built_in = _BUILT_IN.get(name) is type(network)
    return {"name": name, "init_args": getattr(network, "init_args", None) if is_built_in else None}


def _rebuild_network(described: Any, state: Mapping[str, Any]) -> nn.Module:
    """Returns a new built-in network of the kind that `describe_network` gave.

    Raises:
        InputError: If it is not built in, or would not fit the tensors in `state`.
    """
    described = described if isinstance(described, Mapping) else {}
    kind, arguments = _BUILT_IN.get(str(described.get("name"))), described.get("init_args")
    if kind is None or not isinstance(arguments, Mapping):
        raise InputError(
            "The checkpoint does not describe one of the built-in networks, and nothing that a "
            f"file names is ever imported: build the network yourself, and {_GIVE_THE_MODEL}."
        )
    stored = {
        name.replace("_orig_mod.", "").removeprefix("model."): value.shape
        for name, value in state.items()
        if name.startswith("model.") and isinstance(value, Tensor)
    }
    try:
        # Tried without memory first, so that a small file cannot have a huge network built.
        with torch.device("meta"):
            fits = arguments.get("depth", 0) <= len(stored) and stored == {
                name: value.shape for name, value in kind(**arguments).state_dict().items()
            }
    except (TypeError, ValueError, RuntimeError, OverflowError):
        fits = False
    if not fits:
        raise InputError(
            f"The checkpoint's weights do not fit {kind.__name__} as it was built, so layers were "
            f"changed afterwards: build the network in the same way, and {_GIVE_THE_MODEL}."
        )
    return kind(**arguments)


def _rebuild_arguments(described: Mapping[str, Any], wanted: Collection[str]) -> dict[str, Any]:
    """Returns the `wanted` arguments from a module's `settings`, and warns of any that fail."""
    arguments = {}
    for name in described.keys() & wanted:
        try:
            arguments[name] = _rebuilt(described[name])
        except (LookupError, TypeError, ValueError) as error:
            if name == "search":  # The stored δ would be taken for those of other spaces.
                raise InputError(
                    f"The checkpoint's search cannot be rebuilt ({first_line(error)}): pass it as "
                    "load_from_checkpoint(path, search=...)."
                ) from error
            warnings.warn(
                f"The checkpoint's {name} cannot be rebuilt ({first_line(error)}), so the module "
                f"has the default. To train on, pass it as {name}=.",
                stacklevel=4,
            )
    return arguments


def _rebuilt(value: Any) -> Any:
    if isinstance(value, list):
        return [_rebuilt(each) for each in value]
    if not isinstance(value, Mapping):
        return value
    package, _, name = str(value["class_path"]).rpartition(".")
    kind = vars(sys.modules[package]).get(name) if package in sys.modules else None
    if not (isinstance(kind, type) and issubclass(kind, _PARTS + _FACTORIES)):
        raise ValueError(f"{value['class_path']!r} is not a part that has been imported")
    arguments = {key: _rebuilt(each) for key, each in dict(value["init_args"]).items()}
    return partial(kind, **arguments) if issubclass(kind, _FACTORIES) else kind(**arguments)
