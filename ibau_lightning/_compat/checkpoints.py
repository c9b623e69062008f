"""Brings an I-BAU checkpoint of an earlier format up to date."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.problem import Candidates, Family
from ibau_lightning.modules.base import FORMAT_KEY, SETTINGS_KEY
from ibau_lightning.search import Faint, Imprint, Warp


def upgrade(checkpoint: dict[str, Any], families: Sequence[Family]) -> None:
    """Before format 3 there was one effort, today's quick, and δ stood still between searches."""
    if "_extra_state" not in checkpoint["state_dict"]:
        return
    checkpoint.setdefault(SETTINGS_KEY, {})["effort"] = "quick"
    if checkpoint[FORMAT_KEY] == 1:
        upgrade_from_format_1(checkpoint, families)
    elif found := checkpoint["state_dict"]["_extra_state"]["method"]:
        found.pop("current", None)
        found["velocities"] = torch.zeros_like(found["deltas"])
        found["moving"] = found["weights"] < 1


def upgrade_from_format_1(checkpoint: dict[str, Any], families: Sequence[Family]) -> None:
    """There, each δ had a warp beside it, and the imprints were kept apart."""
    for optimizer in checkpoint.get("optimizer_states", []):
        for settings in optimizer["param_groups"]:
            settings.pop("damping", None)  # The metric is measured anew, under today's damping.
    progress = checkpoint["state_dict"]["_extra_state"]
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
    if Imprint in kinds and (pictures := old.get("imprints")) is not None:
        aimed = targets.new_full((len(pictures),), old["imprinted"])
        groups.append(group(Imprint, pictures, aimed, torch.ones_like(pictures[:, 0, 0, 0])))
    progress["method"] = Candidates.joined(groups, ())._asdict()
    del progress["method"]["families"]
