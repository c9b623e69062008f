"""Cleans a network, examines it as it was and as it is, and writes the results."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from ibau_lightning._compat.arguments import as_reported
from ibau_lightning._compat.out_folders import is_checkpoint_of
from ibau_lightning.attacks import Attack
from ibau_lightning.callbacks import TriggerPictures
from ibau_lightning.data.images import Images
from ibau_lightning.efforts import Effort
from ibau_lightning.evidence.examination import audited_images
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.verdict import judge
from ibau_lightning.files import sha256
from ibau_lightning.intake.start_checks import MAY_BE_A_TRIGGER
from ibau_lightning.intake.user_data import Origins
from ibau_lightning.models.classifier import uncompiled
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.modules.base import eager_classifier_of
from ibau_lightning.modules.ibau import IBAUModule, parts_of, planned_images
from ibau_lightning.report.content import audit_report, cleaning_report
from ibau_lightning.report.page import render
from ibau_lightning.report.triggers import save_triggers
from ibau_lightning.search.space import Space
from ibau_lightning.training.context import PROBE_IMAGES
from ibau_lightning.training.timing import seconds_per_image, spoken
from ibau_lightning.tuned.precision import widened, with_gradients
from ibau_lightning.tuned.tuning import tune
from ibau_lightning.weights.loading import save_weights
from ibau_lightning.weights.reloading import check_written
from ibau_lightning.workflows.fits import Fitter
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores
from ibau_lightning.workflows.out_folder import DETECTOR, TABLE, WEIGHTS, OutFolder
from ibau_lightning.workflows.rated_pools import Screened, Split, screen_split
from ibau_lightning.workflows.scan_table import write_table

_CURVES = ("outer_loss", "inner_loss", "delta_norm", "direct_norm", "indirect_norm")

Tensors = Mapping[str, Tensor]


@dataclass(frozen=True)
class Job:
    """One cleaning.

    Attributes:
        origins: Where in the user's data the images are.
        filepath: Gives the file at a position in that data.
        attacks: Known triggers, which are only measured.
        triggered: Images that already carry the trigger, and the attacker's target.
        export: Writes the cleaned network once more, in its source's own layout.
    """

    module: IBAUModule
    images: Split
    origins: Origins
    device: torch.device
    seed: int
    settings: Mapping[str, Any]
    sha256: Mapping[str, str]
    filepath: Callable[[int], str] = lambda position: ""
    attacks: Sequence[Attack] = ()
    triggered: tuple[Images, Any] | None = None
    class_names: Mapping[int, str] = field(default_factory=dict)
    progress: bool = True
    effort: Effort = "standard"
    export: Callable[[], None] | None = None

    @property
    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with the interrupted one."""
        return {"settings": self.settings, "sha256": self.sha256}

    def wrote(self, checkpoint: Path) -> bool:
        """Whether an earlier release wrote this checkpoint in a run on the same inputs."""
        return is_checkpoint_of(self.module.model, self.images.fitted, checkpoint)


@with_gradients()
def run(job: Job, out: OutFolder) -> dict[str, Any]:
    """Returns the report. If the run does not finish, the network gets its weights back."""
    original = _snapshot(job.module.model)
    homes = {name: tensor.device for name, tensor in _tensors(job.module.model).items()}
    try:
        return _run(job, out, original)
    except BaseException:
        # A half-cleaned network would pass for another suspect when the call is repeated.
        job.module.model.zero_grad()
        for name, tensor in _tensors(job.module.model).items():
            tensor.data = original[name].to(homes[name])
        raise


def _run(job: Job, out: OutFolder, original: Tensors) -> dict[str, Any]:
    started, module, names = time.perf_counter(), job.module, job.class_names
    scores, curves = HeldOutScores(job.images.scored, job.attacks, job.triggered), _Curves()
    # Scored first, so that a fault in the inputs shows before anything is written.
    scores.of(module.to(job.device))
    out.begin(job.identity, job.wrote)
    if job.progress:
        print(f"This will take about {spoken(_forecast(job))}.", flush=True)
    logger = TensorBoardLogger(out.path, "logs", default_hp_metric=False)
    Fitter(out, job.device, job.seed, job.progress).fit(
        module, job.images.fitted, out.checkpoint, logger, [scores, TriggerPictures(), curves]
    )
    module.to(job.device)
    screened = _screen(job, original)
    before, after = _examine(job, original, scores, screened)
    module.cpu()

    hashes = {**job.sha256, **_write_results(job, out, screened)}
    history = scores.history_of(screened.kept) if screened else scores.history
    rounds = zip(history, [{}, *curves.rounds], strict=False)
    fitted = len((screened.ordinary if screened else job.images).fitted)
    warned = any(
        not (MAY_BE_A_TRIGGER in each and before.screened_targets)  # Screening has explained it.
        for each in job.settings.get("start_warnings", ())
    )
    verdict = judge(before, after, module.outcome, names, fitted, module.accuracy_budget, warned)
    settings, triggers = (
        as_reported(job.settings, module.settings),
        save_triggers(before, out.staging),
    )
    report = cleaning_report(
        audit_report(verdict, before, names, settings, hashes, started, triggers),
        before,
        after,
        module,
        [{"round": i, **scored, **logged} for i, (scored, logged) in enumerate(rounds)],
    )
    out.publish(report, render(report, before, after, names))
    return report


def _screen(job: Job, original: Tensors) -> Screened | None:
    if (detector := job.module.detector) is None:
        return None
    with widened(job.module.model):
        cleaned = eager_classifier_of(job.module)
        now = _tensors(job.module.model)
        before = cleaned.with_weights({name: original[name].to(now[name]) for name in now})
        return screen_split(detector, before, cleaned, job.images, job.origins)


def _examine(
    job: Job, original: Tensors, scores: HeldOutScores, screened: Screened | None
) -> tuple[Evidence, Evidence]:
    """Even the original is examined after the fit, which shows what images to leave out."""
    images = screened.ordinary if screened else job.images
    if images.scored is not scores.images:
        scores = HeldOutScores(images.scored, job.attacks, job.triggered)
    examine = partial(gather_evidence, job.module, scores, images.fitted, job.seed, job.progress)
    with _holding(job.module.model, original):
        before = examine(None, job.effort, _given_spaces(job))
    after = examine(before, job.effort, _given_spaces(job))
    if screened:
        before = before.screened(screened.summary, None, cleaned=False)
        after = after.screened(screened.summary, None, cleaned=True)
    return before, after


def _write_results(job: Job, out: OutFolder, screened: Screened | None) -> dict[str, str]:
    """Returns the hashes of the files that a later scan may reuse."""
    save_weights(job.module.model, out.weights)
    if job.export:
        job.export()
    scored, exported = eager_classifier_of(job.module), out.model if job.export else None
    check_written(scored, job.images.scored.pixels(slice(4)), out.weights, exported)
    if screened and job.module.detector:
        write_table(out.staging / TABLE, [screened.rows], job.filepath)
        job.module.detector.save(out.staging / DETECTOR)
    return {name: sha256(out.staging / name) for name in [WEIGHTS, *[DETECTOR] * bool(screened)]}


def _tensors(network: nn.Module) -> dict[str, Tensor]:
    network = uncompiled(network)
    named = network.named_parameters(remove_duplicate=False), network.named_buffers()
    return dict(named[0]) | dict(named[1])


def _snapshot(network: nn.Module) -> dict[str, Tensor]:
    return {name: each.detach().to("cpu", copy=True) for name, each in _tensors(network).items()}


@contextmanager
def _holding(network: nn.Module, weights: Tensors) -> Iterator[None]:
    """Gives `network` other weights for a while. Not every network can be copied."""
    own = {name: tensor.data for name, tensor in _tensors(network).items()}
    for name, tensor in _tensors(network).items():
        tensor.data = weights[name].to(tensor, copy=True)
    yield
    for name, tensor in _tensors(network).items():
        tensor.data = own[name]


def _forecast(job: Job) -> float:
    with widened(job.module.model):
        first, plain = next(job.module.parameters()), eager_classifier_of(job.module)
        probe = job.images.fitted.pixels(slice(PROBE_IMAGES)).to(first)
        classes, plain = plain.count_classes(probe), differentiable(plain, probe)
        images = planned_images(job.module, probe, classes)
        images += audited_images(job.effort, probe, classes)
        return images * seconds_per_image(tune(plain, probe), probe)


def _given_spaces(job: Job) -> list[Space]:
    """Those of a search that the user chose."""
    families = (
        getattr(parts_of(job.module).search, "families", ()) if job.settings.get("search") else ()
    )
    return [family for family in families if isinstance(family, Space)]


class _Curves(Callback):
    def __init__(self) -> None:
        self.rounds: list[dict[str, float]] = []

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logged = {k: float(v) for k, v in trainer.callback_metrics.items() if k in _CURVES}
        self.rounds.append({k: round(v, 6) for k, v in logged.items() if math.isfinite(v)})

    def state_dict(self) -> dict[str, Any]:
        return {"rounds": self.rounds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rounds = state_dict["rounds"]
