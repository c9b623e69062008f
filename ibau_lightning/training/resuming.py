"""What happens when a run is resumed with other settings than its checkpoint's.

Lightning would silently put the stored optimizer and scheduler in place of the ones asked for.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ibau_lightning.errors import InputError
from ibau_lightning.training.progress import PROGRESS_KEY

_REMEDY = "give the same again, or start a new run with the checkpoint as weights"
_POSITION = ("last_epoch", "_step_count", "_last_lr", "_is_initial", "_get_lr_called_within_step")
_RATES = ("lr", "initial_lr", "max_lr", "min_lr")
_NOT_SETTINGS = ("params", "param_names", "foreach", "fused", "capturable")


def require_same(stored: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse a change to anything that the stored state was built under."""
    for name, value in given.items():
        if name in stored and _plain(stored[name]) != _plain(value):
            raise InputError(
                f"The checkpoint was written with {name}={stored[name]}, and this run has "
                f"{name}={value}: {_REMEDY}."
            )


def require_same_suspect(
    checkpoint: Mapping[str, Any], given: Mapping[str, Tensor], file: str | Path
) -> None:
    """The checkpoint's weights replace the `given` ones, so it must be a run on those."""
    state = checkpoint["state_dict"]
    latest = {key.replace("_orig_mod.", "").removeprefix("model."): state[key] for key in state}
    for stored in (state[PROGRESS_KEY]["original"], latest):
        shared = given.keys() & stored.keys()
        if all(given[name].float().equal(stored[name].cpu().float()) for name in shared):
            return
    raise InputError(
        f"The checkpoint is of a run on other weights than {file}: give that run's weights, "
        "or no ckpt_path."
    )


def follow_new_schedule(
    checkpoint: dict[str, Any], optimizer: Optimizer, scheduler: LRScheduler
) -> None:
    """Write a new rate or scheduler into `checkpoint`, as it would stand at the stored step."""
    if not checkpoint.get("optimizer_states") or not checkpoint.get("lr_schedulers"):
        return
    groups, schedule = (
        checkpoint["optimizer_states"][0]["param_groups"],
        checkpoint["lr_schedulers"],
    )
    with warnings.catch_warnings(action="ignore"):  # That the optimizer has not stepped.
        for _ in range(schedule[0].get("last_epoch", checkpoint["global_step"])):
            scheduler.step()
    given = optimizer.state_dict()["param_groups"]
    sizes = [[len(group["params"]) for group in each] for each in (groups, given)]
    require_same({"trainable tensors": sizes[0]}, {"trainable tensors": sizes[1]})
    for old, new in zip(groups, given, strict=True):
        if old.keys() - new.keys() - {*_RATES} and new.keys() - old.keys() - {*_RATES}:
            raise InputError(f"The checkpoint was written with another optimizer: {_REMEDY}.")
        require_same(old, {k: v for k, v in new.items() if k not in _RATES + _NOT_SETTINGS})
    if _plain(schedule[0]) != _plain(scheduler.state_dict()):
        rates = [each[0].get("initial_lr", each[0]["lr"]) for each in (groups, given)]
        change = (
            f"lr={rates[1]} in place of {rates[0]}" if rates[0] != rates[1] else "a new scheduler"
        )
        warnings.warn(f"The resumed run goes on with {change}.", stacklevel=2)
        groups[:], schedule[0] = given, scheduler.state_dict()
    groups[:] = [new | old for old, new in zip(groups, given, strict=True)]


def _plain(value: Any) -> Any:
    """A setting in a form that can be compared, without how far a scheduler has come."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items() if key not in _POSITION}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, Tensor) else value
