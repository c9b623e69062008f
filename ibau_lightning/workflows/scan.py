"""`ibau scan`: which of these images carry a trigger?"""

import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn
from torch.utils.data import Dataset

from ibau_lightning.data.batches import images_per_batch
from ibau_lightning.efforts import Effort
from ibau_lightning.errors import InputError
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.verdict import judge_scan
from ibau_lightning.files import sha256, write_json
from ibau_lightning.intake.fitting import Suspect
from ibau_lightning.models.classifier import Classifier, uncompiled
from ibau_lightning.models.modes import keeping_state
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.report.content import scan_report
from ibau_lightning.report.page import render_scan
from ibau_lightning.screening import FEWEST_IMAGES
from ibau_lightning.screening.detector import Detector, forward_passes
from ibau_lightning.trainers import on_device
from ibau_lightning.tuned.precision import widened
from ibau_lightning.weights.loading import load_weights, save_weights
from ibau_lightning.workflows.earlier_result import EarlierResult
from ibau_lightning.workflows.fits import Fitter, copy_of, defence_for
from ibau_lightning.workflows.options import Options
from ibau_lightning.workflows.out_folder import DETECTOR, REFERENCE, TABLE, OutFolder
from ibau_lightning.workflows.rating_pass import (
    Plan,
    Strategy,
    rate_all,
    rating_trainer,
    stored_rows,
)
from ibau_lightning.workflows.run_record import read_json_object
from ibau_lightning.workflows.running import workflow
from ibau_lightning.workflows.scan_table import add_to_summary, plain_ratings, write_table

_IMAGES_PER_PASS = 128


@workflow()
def scan(
    model: nn.Module | str | Path,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    out: str | Path,
    trusted: str | Path | Dataset | Iterable[Any] | None = None,
    cleaned: str | Path | None = None,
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
    defense_args: Mapping[str, Any] | None = None,
    min_accuracy: float | None = None,
    seed: int = 0,
    accelerator: str = "auto",
    devices: int | list[int] | Literal["auto"] = 1,
    num_nodes: int = 1,
    strategy: Strategy = "ddp",
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Find the images that carry a backdoor's trigger, and list every image in scan.csv.

    A copy of the model is cleaned on a sample of up to 10,000 images. Every image is then rated by
    how differently the original and the copy classify it. The model's own weights do not change.
    An interrupted scan resumes when it is repeated. The arguments that are not listed here are
    those of `clean`.

    Args:
        model: The suspect model: a timm or transformers folder, hf-hub:NAME, a built-in name such
            as resnet20, a torchvision name, or an import path. From Python, also a network.
        data: The images to rate, with or without labels: a folder of images or of class folders,
            a table of labels, or an .npz file. All parts of a split data set are rated. From
            Python, also a Dataset, a loader or a list.
        cleaned: The out folder of an earlier clean or scan of this model. Its cleaned model and
            its preprocessing are reused, so the scan costs only two forward passes an image.
        devices: How many devices on each node rate the images, or a list of their indices, or
            auto for all. The cleaning runs on the first.
        num_nodes: How many nodes rate the images. Each needs the model and the data.
        strategy: How Lightning starts the processes for several devices. With ddp, each runs the
            whole command or script again. In a notebook, use ddp_notebook.

    Returns:
        The content of `report.json`. On a rank other than the first, an empty dict.

    Raises:
        InputError: If an input is wrong, or `cleaned` belongs to another model.

    Example:
        >>> report = scan("resnet20", "suspect.pt", data="train/", out="runs/scan")
        >>> table = pandas.read_csv("runs/scan/scan.csv")
        >>> table[table.flagged].filepath
    """
    options = Options(arguments := dict(locals()))
    if not options.screens:
        raise InputError("A scan needs screening: leave recipe and screen out of defense_args.")
    if cleaned is not None and (trusted is not None or defense_args):
        raise InputError(
            "With cleaned, nothing is fitted, so trusted and defense_args would have no effect: "
            "leave them out."
        )
    earlier = None if cleaned is None else EarlierResult(cleaned)
    reading = {"earlier": earlier.report, **earlier.preprocessing(arguments)} if earlier else {}
    trainer = rating_trainer(accelerator, devices, num_nodes, strategy, progress)
    device = trainer.strategy.root_device
    if not trainer.is_global_zero:
        suspect = options.open_suspect(device, **reading, every_image=True, progress=False)
        pair = _classifiers(suspect, copy_of(suspect.classifier.network))
        rate_all(trainer, *pair, suspect.stream, None)
        return {}

    with options.out_folder([TABLE, DETECTOR, REFERENCE]) as folder:
        started = time.perf_counter()
        suspect = options.open_suspect(device, **reading, every_image=True)
        suspect.stream.require_rereadable()
        copy, hashes = copy_of(suspect.classifier.network), dict(suspect.sha256)
        size = images_per_batch(
            suspect.pool.levels.shape,
            options.defence.settings["images_per_pass"] or _IMAGES_PER_PASS,
        )
        rows = folder.work / "rows.jsonl"
        if earlier:
            detector, outcome = earlier.load_into(copy), "completed"
            settings = {**suspect.settings, "cleaned": earlier.folder.resolve().name}
            hashes |= earlier.sha256
            folder.begin(_identity(suspect, settings, hashes))
            plan = _with_new_triggers(Plan(detector, size, rows), suspect, copy, device)
        else:
            _require_enough(suspect)
            module = defence_for(suspect, options.defence, copy)
            settings = {**suspect.settings, **module.settings}
            folder.begin(_identity(suspect, settings, hashes))
            detector, outcome = _fitted(module, suspect, Fitter(folder, device, seed, progress))
            positions = frozenset(suspect.origins.positions.tolist())
            plan = Plan(detector, size, rows, positions, frozenset(suspect.pool.content_keys()))
            for name in (REFERENCE, DETECTOR):
                hashes[name] = sha256(shutil.copyfile(folder.work / name, folder.staging / name))
        if progress:
            print("Rating every image.", flush=True)
        rate_all(trainer, *_classifiers(suspect, copy), suspect.stream, plan)
        summary, names = _tabulate(suspect, plan, folder), suspect.class_names
        verdict = judge_scan(summary, names, outcome)
        report = scan_report(verdict, summary, names, settings, hashes, started, outcome)
        folder.publish(report, render_scan(report, summary, names))
    return report


def _require_enough(suspect: Suspect) -> None:
    if len(suspect.pool) < FEWEST_IMAGES:
        raise InputError(
            f"The data has {len(suspect.pool)} distinct images, and a scan needs {FEWEST_IMAGES} "
            "to learn what is typical: give more, or give an earlier result as cleaned."
        )


def _identity(suspect: Suspect, settings: Mapping[str, Any], hashes: Mapping[str, Any]) -> Any:
    """The hash of the sample does not cover the rest of the data."""
    return {"settings": settings, "sha256": hashes, "scanned": suspect.stream.fingerprint()}


def _fitted(module: IBAUModule, suspect: Suspect, fitter: Fitter) -> tuple[Detector, str]:
    """Clean the copy, unless an interrupted scan has. Returns its detector and outcome."""
    work = fitter.out.work
    if outcome := read_json_object(work / "fit.json").get("outcome"):
        load_weights(module.model, work / REFERENCE)
        return Detector.load(work / DETECTOR), outcome
    fitter.screen(module, suspect.pool)
    if module.detector is None:
        raise InputError(
            f"The cleaning ended as {module.outcome!r} before it had screened the images: read its "
            "warnings, and check the model and its preprocessing."
        )
    save_weights(module.model, work / REFERENCE)
    module.detector.save(work / DETECTOR)
    write_json(work / "fit.json", {"outcome": module.outcome})
    return module.detector, module.outcome


def _with_new_triggers(plan: Plan, suspect: Suspect, copy: nn.Module, device: torch.device) -> Plan:
    """Look in the sample for triggers that the earlier run's images did not have."""
    if len(suspect.pool) < FEWEST_IMAGES:
        return plan
    original, cleaned = _classifiers(suspect, copy)
    network = original.network
    with (
        keeping_state(network),
        on_device(network, device),
        widened(network),
        widened(copy.to(device)),
    ):
        batches = [
            forward_passes(original, cleaned, pixels.to(next(copy.parameters())))
            for pixels, _ in suspect.pool.batches(plan.batch_size)
        ]
    copy.cpu()
    passes = [torch.cat(each) for each in zip(*batches, strict=True)]
    detector = plan.detector.updated(*passes)
    ratings = plain_ratings(detector.rate_passes(*passes))
    known = dict(zip(suspect.pool.content_keys(), ratings, strict=True))
    return replace(plan, detector=detector, known=known)


def _classifiers(suspect: Suspect, copy: nn.Module) -> tuple[Classifier, Classifier]:
    """The original model and the cleaned one."""
    original = Classifier(uncompiled(suspect.classifier.network), suspect.classifier.normalisation)
    return original, replace(original, network=copy)


def _tabulate(suspect: Suspect, plan: Plan, folder: OutFolder) -> ScreeningSummary:
    write_table(folder.staging / TABLE, stored_rows(plan.rows), suspect.stream.filepath)
    summary = ScreeningSummary(suspect.num_classes, plan.detector.accusations)
    for batch in stored_rows(plan.rows):
        add_to_summary(summary, batch)
    with isolate_rng():
        summary.load_examples(suspect.stream.load)
    return summary
