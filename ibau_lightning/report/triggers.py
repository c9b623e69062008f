"""Saves the inverted triggers that are accused, as files that `--trigger` reads."""

import re
from pathlib import Path
from typing import Any

import torch

from ibau_lightning.attacks.storage import save_trigger
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.minimax.problem import UNTARGETED


def save_triggers(evidence: Evidence, folder: Path) -> list[dict[str, Any]]:
    """Write each accused trigger that is an added pattern into `folder / "triggers"`.

    Returns:
        For each accused finding, the most suspicious first, its `target`, its `space` and its
        `file`, relative to `folder`. The file is None for what no added pattern can express: a
        warp, a splice of two images, or a whole image.
    """
    saved: list[dict[str, Any]] = []
    for found in evidence.suspicion.accused:
        file = None
        if found.space.additive:
            target = "untargeted" if found.target == UNTARGETED else f"class_{found.target}"
            stem = f"triggers/{target}_{re.sub('[^a-z0-9]', '_', found.space.name)}"
            # Two spaces of one kind can differ only in their settings.
            earlier = sum(str(each["file"]).startswith(stem) for each in saved)
            file = f"{stem}{f'_{earlier + 1}' if earlier else ''}.safetensors"
            pattern = found.delta.float().cpu()
            state = {"pattern": pattern, "image_shape": torch.tensor(pattern.shape)}
            save_trigger(folder / file, "inverted", state)
        saved.append({"target": found.target, "space": found.space.name, "file": file})
    return saved
