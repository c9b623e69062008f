"""`ibau audit`: is this model backdoored?"""

import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.utils.data import Dataset

from ibau_lightning.efforts import Effort
from ibau_lightning.evidence.verdict import judge_audit
from ibau_lightning.intake.fitting import Suspect
from ibau_lightning.models.modes import keeping_state
from ibau_lightning.modules.base import eager_classifier_of, set_images_per_pass, set_normalisation
from ibau_lightning.modules.victim import VictimModule
from ibau_lightning.report.content import audit_report
from ibau_lightning.report.page import render
from ibau_lightning.report.triggers import save_triggers
from ibau_lightning.screening import FEWEST_IMAGES
from ibau_lightning.search.space import Space
from ibau_lightning.trainers import device_of, on_device
from ibau_lightning.tuned.precision import widened
from ibau_lightning.workflows.fits import Fitter, NotCopyableError, copy_of, defence_for
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores
from ibau_lightning.workflows.options import Options
from ibau_lightning.workflows.out_folder import TRIGGERS
from ibau_lightning.workflows.rated_pools import Screened, Split, screen_split
from ibau_lightning.workflows.running import workflow


@workflow()
def audit(
    model: nn.Module | str | Path,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    out: str | Path,
    screen: bool = True,
    trusted: str | Path | Dataset | Iterable[Any] | None = None,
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
    """Search a model for backdoors and write a report, without changing any of its weights.

    Two kinds of evidence are gathered. Screening cleans a copy of the model, to find any images
    that carry a trigger. Trigger inversion then searches for a trigger with the other images. The
    arguments that are not listed here are those of `clean`.

    Args:
        model: The suspect model: a timm or transformers folder, hf-hub:NAME, a built-in name such
            as resnet20, a torchvision name, or an import path. From Python, also a network.
        screen: Look for images that carry a trigger, which costs about as much as a cleaning. Set
            it to false if all are clean.
        spaces: Further kinds of trigger to search for, as subclasses of Space. In a config, give
            their class paths.

    Returns:
        The content of `report.json`.

    Raises:
        InputError: If an input is wrong, or `out` is in use or holds an earlier result.

    Example:
        >>> report = audit("resnet20", "suspect.pt", data="images/", out="runs/audit")
        >>> report["suspected_targets"]
        [0]
    """
    options = Options(locals())
    with options.out_folder([TRIGGERS]) as folder:
        device = device_of(accelerator)
        suspect, started = options.open_suspect(device), time.perf_counter()
        names = suspect.class_names
        settings = {**suspect.settings, "effort": effort, "screen": screen}
        module, images = VictimModule(suspect.classifier.network), Split.of(suspect.pool, screen)
        set_normalisation(module, suspect.classifier.normalisation)
        set_images_per_pass(module, images_per_pass)
        folder.begin({"settings": settings, "sha256": suspect.sha256})
        screened = None
        if screen and len(images.fitted) >= FEWEST_IMAGES:
            fitter = Fitter(folder, device, seed, progress)
            screened = _screen(module, suspect, images, options, fitter)
        images = screened.ordinary if screened else images
        with keeping_state(module.model), on_device(module, device):
            scores = HeldOutScores(images.scored, [])
            evidence = gather_evidence(
                module, scores, images.fitted, seed, progress, effort=effort, spaces=spaces or ()
            )
        if screened:
            evidence = evidence.screened(screened.summary, None, cleaned=False)
        verdict, triggers = judge_audit(evidence, names), save_triggers(evidence, folder.staging)
        report = audit_report(verdict, evidence, names, settings, suspect.sha256, started, triggers)
        folder.publish(report, render(report, evidence, None, names))
    return report


def _screen(
    original: VictimModule, suspect: Suspect, images: Split, options: Options, fitter: Fitter
) -> Screened | None:
    try:
        copy = defence_for(suspect, options.defence, copy_of(original.model))
    except NotCopyableError as error:
        warnings.warn(f"The images are taken as clean. {error}", stacklevel=2)
        return None
    fitter.screen(copy, images.fitted)
    if copy.detector is None or copy.outcome != "completed":
        return None
    with (
        keeping_state(original.model),
        on_device(original, fitter.device),
        widened(original),
        widened(copy.to(fitter.device)),
    ):
        classifiers = eager_classifier_of(original), eager_classifier_of(copy)
        return screen_split(copy.detector, *classifiers, images, suspect.origins)
