"""`ibau audit`: is this model backdoored?"""

import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.utils.data import Dataset

from ibau_lightning.efforts import Effort
from ibau_lightning.evidence.verdict import judge_audit
from ibau_lightning.intake.suspect import open_suspect, paths_among
from ibau_lightning.intake.user_model import model_folder
from ibau_lightning.models.modes import keeping_state
from ibau_lightning.modules.base import set_images_per_pass, set_normalisation
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.report.content import audit_report
from ibau_lightning.report.page import render
from ibau_lightning.search.space import Space
from ibau_lightning.trainers import device_of, on_device
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores
from ibau_lightning.workflows.out_folder import OutFolder
from ibau_lightning.workflows.running import workflow


@workflow()
def audit(
    model: nn.Module | str | Path,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    out: str | Path,
    model_args: Mapping[str, Any] | None = None,
    weights_key: str | None = None,
    classes: str | Path | Sequence[str] | None = None,
    image_size: int | Sequence[int] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    pixel_range: Literal[1, 255] = 1,
    bgr: bool = False,
    crop: bool = True,
    effort: Effort = "standard",
    images_per_pass: int | None = None,
    spaces: list[Space] | None = None,
    min_accuracy: float | None = None,
    seed: int = 0,
    accelerator: str = "auto",
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Search a model for backdoors, change no weight, and write `report.json` and `report.html`.

    The other arguments are those of `clean`. Returns the content of `report.json`.

    Args:
        spaces: Spaces of one's own to search as well; in a config, as class paths.
    """
    inputs = paths_among(model=model_folder(model), weights=weights, data=data)
    folder = OutFolder(out, inputs.values(), overwrite, writes=())
    with folder:
        device = device_of(accelerator)
        suspect = open_suspect(
            model,
            weights,
            data=data,
            model_args=model_args,
            weights_key=weights_key,
            classes=classes,
            image_size=image_size,
            mean=mean,
            std=std,
            pixel_range=pixel_range,
            bgr=bgr,
            crop=crop,
            effort=effort,
            images_per_pass=images_per_pass,
            min_accuracy=min_accuracy,
            seed=seed,
            progress=progress,
            device=device,
        )
        started, network = time.perf_counter(), suspect.classifier.network
        names, settings = suspect.class_names, {**suspect.settings, "effort": effort}
        module, (held_out, rest) = VictimModule(network), suspect.split()
        set_normalisation(module, suspect.classifier.normalisation)
        set_images_per_pass(module, images_per_pass)
        folder.begin({"settings": settings, "sha256": suspect.sha256})
        with keeping_state(network), on_device(module, device):
            scores = HeldOutScores(held_out, [])
            evidence = gather_evidence(
                module, scores, rest, seed, progress, effort=effort, spaces=spaces or ()
            )
        verdict = judge_audit(evidence, names)
        report = audit_report(verdict, evidence, names, settings, suspect.sha256, started)
        folder.publish(report, render(report, evidence, None, names))
    return report
