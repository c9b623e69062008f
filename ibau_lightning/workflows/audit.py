"""`ibau audit`: is this model backdoored?"""

import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.utils.data import Dataset

from ibau_lightning.efforts import Effort, require_effort
from ibau_lightning.evidence.verdict import judge_audit
from ibau_lightning.intake.suspect import open_suspect, paths_among
from ibau_lightning.modules.base import set_images_per_pass, set_normalisation
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.report.content import audit_report
from ibau_lightning.report.page import render
from ibau_lightning.trainers import one_device_trainer
from ibau_lightning.tuned.precision import with_gradients
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores
from ibau_lightning.workflows.out_folder import OutFolder


@with_gradients()
def audit(
    model: nn.Module | str,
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
    min_accuracy: float | None = None,
    seed: int = 0,
    accelerator: str = "auto",
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Search a model for backdoors, change no weight, and write `report.json` and `report.html`.

    The arguments are those of `clean`. Returns the content of `report.json`.
    """
    require_effort(effort)
    folder = OutFolder(out, paths_among(weights=weights, data=data).values(), overwrite)
    folder.require_no_cleaning()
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
        min_accuracy=min_accuracy,
        seed=seed,
    )
    started, network = time.perf_counter(), suspect.classifier.network
    module, home = VictimModule(network), next(network.parameters()).device
    set_normalisation(module, suspect.classifier.normalisation)
    set_images_per_pass(module, images_per_pass)
    folder.begin({"settings": suspect.settings, "sha256": suspect.sha256})
    held_out, rest = suspect.split()
    chooser = one_device_trainer(accelerator=accelerator, logger=False, enable_checkpointing=False)
    try:
        module.to(chooser.strategy.root_device)
        evidence = gather_evidence(
            module, HeldOutScores(held_out, []), rest, seed, progress, effort=effort
        )
    finally:
        module.to(home)
    verdict = judge_audit(evidence, suspect.class_names)
    report = audit_report(
        verdict, evidence, suspect.class_names, suspect.settings, suspect.sha256, started
    )
    folder.write(report, render(report, evidence, None, suspect.class_names))
    return report
