"""Brings a checkpoint of an earlier format up to the schema in `training/progress.py`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import InputError
from ibau_lightning.search import Faint, Imprint, Warp
from ibau_lightning.training.progress import FORMAT_KEY, PROGRESS_KEY, SETTINGS_KEY
from ibau_lightning.unlearning.candidates import Candidates, Family

_RENAMED_IN_FORMAT_4 = {"restart_round": "added_rounds", "spent": "accuracy_spent"}
_PER_CLASS_SPACES_IN_FORMAT_3 = 3


def upgrade_progress(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the fields that every defence has the names of format 4."""
    return {_RENAMED_IN_FORMAT_4.get(name, name): value for name, value in stored.items()}


def former_detector_optimizer(checkpoint: Mapping[str, Any]) -> partial | None:
    """Returns the detectors' former default optimizer, if the checkpoint's run began with it."""
    states = checkpoint.get("optimizer_states") or []
    began_with_adam = any("betas" in state["param_groups"][0] for state in states)
    return partial(torch.optim.Adam, lr=0.001) if began_with_adam else None


def upgrade_ibau_checkpoint(
    checkpoint: dict[str, Any], families: Sequence[Family], keeps_bank: bool, resuming: bool
) -> None:
    """Rewrites an `IBAUModule`'s own state, in place.

    Args:
        checkpoint: Of any format. One that needs no upgrade, or is not ours, is left alone.
        families: The spaces of the module that loads it, since these formats do not name theirs.
        keeps_bank: Whether that module takes the default's step, and not the paper's.
        resuming: Whether it will go on with the run, for which its search must fit the stored δ.
    """
    version = checkpoint.get(FORMAT_KEY)
    if version not in (1, 2, 3) or PROGRESS_KEY not in checkpoint["state_dict"]:
        return
    if version < 3:  # There was one effort, which is today's quick.
        checkpoint.setdefault(SETTINGS_KEY, {})["effort"] = "quick"
    if version == 1:
        upgrade_from_format_1(checkpoint, families)
    progress = checkpoint["state_dict"][PROGRESS_KEY]
    if version == 2:
        _upgrade_from_format_2(progress["method"])
    if resuming:
        _require_fitting_search(progress["method"], families)
    _upgrade_from_format_3(progress, keeps_bank)
    checkpoint[FORMAT_KEY] = 4


def _require_fitting_search(found: dict[str, Tensor], families: Sequence[Family]) -> None:
    most = len(families) + _PER_CLASS_SPACES_IN_FORMAT_3
    if found and (found["kinds"].max() >= most or (not families and len(found["kinds"]) > 1)):
        raise InputError(
            "The checkpoint was written with another search than this run has: give the same "
            "again, or start a new run with the checkpoint as weights."
        )


def _upgrade_from_format_2(found: dict[str, Tensor]) -> None:
    """There, δ stood still between searches."""
    if found:
        found.pop("current", None)
        found["velocities"] = torch.zeros_like(found["deltas"])
        found["moving"] = found["weights"] < 1


def _upgrade_from_format_3(progress: dict[str, Any], keeps_bank: bool) -> None:
    """There, the paper's δ was a bank of one row, and every defence had the budget's fields."""
    found = progress["method"]
    budget = {
        "strength": progress.pop("allowance", 1.0),
        "mean_weights": progress.pop("mean_weights", {}),
    }
    if keeps_bank:
        progress["method"] = budget | ({"bank": found} if found else {})
    else:
        progress["method"] = {"deltas": found["deltas"]} if found else {}


def upgrade_from_format_1(checkpoint: dict[str, Any], families: Sequence[Family]) -> None:
    """There, each δ had a warp beside it, and the imprints were kept apart."""
    for optimizer in checkpoint.get("optimizer_states", []):
        for settings in optimizer["param_groups"]:
            settings.pop("damping", None)  # The metric is measured anew, under today's damping.
    progress = checkpoint["state_dict"][PROGRESS_KEY]
    old = progress["method"]
    if not old:
        return
    kinds = {type(family): kind for kind, family in enumerate(families)}

    def group(space: type, deltas: Tensor, targets: Tensor, weights: Tensor) -> Candidates:
        found = Candidates.additive(deltas, targets, weights)
        return found._replace(kinds=found.kinds + kinds.get(space, 0))

    deltas, targets, weights = old["deltas"], old["targets"], old["weights"].clamp(min=1e-8)
    warped = old["warps"].flatten(1).any(1)
    groups = [group(Faint, deltas[~warped], targets[~warped], weights[~warped])]
    if Warp in kinds:
        # From halves of the image's width and height to pixels.
        sides = deltas.new_tensor([deltas.shape[3] - 1, deltas.shape[2] - 1])[:, None, None] / 2
        knots = (old["warps"][warped] * sides).flatten(1)
        knots = F.pad(knots, (0, deltas.shape[1:].numel() - knots.shape[1]))
        groups.append(group(Warp, knots.view_as(deltas[warped]), targets[warped], weights[warped]))
    if Imprint in kinds and (imprints := old.get("imprints")) is not None:
        aimed = targets.new_full((len(imprints),), old["imprinted"])
        groups.append(group(Imprint, imprints, aimed, torch.ones_like(imprints[:, 0, 0, 0])))
    progress["method"] = Candidates.joined(groups, ()).columns()
