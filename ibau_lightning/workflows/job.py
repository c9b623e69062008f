"""Examines a network, cleans it, examines it again, and writes the results."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.seed import isolate_rng

from ibau_lightning._compat.arguments import as_reported
from ibau_lightning._compat.out_folders import is_checkpoint_of
from ibau_lightning.attacks import Attack
from ibau_lightning.callbacks import TriggerPictures
from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.efforts import Effort
from ibau_lightning.evidence.examination import audited_images
from ibau_lightning.evidence.verdict import judge
from ibau_lightning.files import sha256
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.modules.base import eager_classifier_of
from ibau_lightning.modules.ibau import IBAUModule, parts_of, planned_images
from ibau_lightning.report.content import audit_report, cleaning_report
from ibau_lightning.report.page import render
from ibau_lightning.search.space import Space
from ibau_lightning.trainers import one_device_trainer
from ibau_lightning.training.context import PROBE_IMAGES
from ibau_lightning.training.timing import seconds_per_image, spoken
from ibau_lightning.tuned.precision import widened, with_gradients
from ibau_lightning.tuned.tuning import tune
from ibau_lightning.weights.loading import save_weights
from ibau_lightning.weights.reloading import check_written
from ibau_lightning.workflows.gathering import gather_evidence
from ibau_lightning.workflows.held_out import HeldOutScores
from ibau_lightning.workflows.out_folder import Checkpoints, OutFolder

_CURVES = ("outer_loss", "inner_loss", "delta_norm", "direct_norm", "indirect_norm")


@dataclass(frozen=True)
class Job:
    """One cleaning.

    Attributes:
        clean: What the defence trains on, and the search for evidence runs on.
        held_out: What is scored; the defence never sees it.
        triggered: Images that already carry the trigger, and the attacker's target.
        after_fit: The last change to the weights, before they are examined again.
        export: Writes the cleaned network once more, in its source's own layout.
    """

    module: IBAUModule
    clean: Pool
    held_out: Pool
    seed: int
    settings: Mapping[str, Any]
    sha256: Mapping[str, str]
    attacks: Sequence[Attack] = ()
    triggered: tuple[Images, Any] | None = None
    class_names: Mapping[int, str] = field(default_factory=dict)
    accelerator: str = "auto"
    progress: bool = True
    effort: Effort = "standard"
    after_fit: Callable[[], None] | None = None
    export: Callable[[], None] | None = None


@with_gradients()
def run(job: Job, out: OutFolder) -> dict[str, Any]:
    started = time.perf_counter()
    tracker, curves = HeldOutScores(job.held_out, job.attacks, job.triggered), _Curves()
    checkpoints = ModelCheckpoint(out.path, out.checkpoint.stem, enable_version_counter=False)
    trainer = one_device_trainer(
        accelerator=job.accelerator,
        logger=TensorBoardLogger(out.path, "logs", default_hp_metric=False),
        callbacks=[tracker, TriggerPictures(), curves, checkpoints],
        plugins=[Checkpoints(out)],
        enable_progress_bar=job.progress,
        enable_model_summary=False,
    )
    device = trainer.strategy.root_device
    # Scored first, so that a fault in the inputs shows before anything is written.
    tracker.of(job.module.to(device))
    resume_from = out.begin(_identity(job), partial(is_checkpoint_of, job.module.model, job.clean))
    examine = partial(gather_evidence, job.module, tracker, job.clean, job.seed, job.progress)
    if job.progress:
        print(f"This will take about {spoken(_forecast(job))}, both audits included.", flush=True)
    before = examine(None, job.effort, _given_spaces(job))
    with isolate_rng(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        torch.manual_seed(job.seed)
        trainer.fit(job.module, job.clean, ckpt_path=resume_from, weights_only=True)
    if job.after_fit:
        job.after_fit()
    job.module.to(device)
    after = examine(before, job.effort, _given_spaces(job))
    job.module.cpu()

    save_weights(job.module.model, out.weights)
    if job.export:
        job.export()
    scored, exported = eager_classifier_of(job.module), out.model if job.export else None
    check_written(scored, job.held_out.pixels(slice(4)), out.weights, exported)
    rounds = zip(tracker.history, [{}, *curves.rounds], strict=False)
    verdict = judge(before, after, job.module.outcome, job.class_names, len(job.clean))
    hashes = {**job.sha256, out.weights.name: sha256(out.weights)}
    settings = as_reported(job.settings, job.module.settings)
    report = audit_report(verdict, before, job.class_names, settings, hashes, started)
    report = cleaning_report(
        report,
        before,
        after,
        job.module,
        [{"round": i, **scored, **logged} for i, (scored, logged) in enumerate(rounds)],
    )
    out.publish(report, render(report, before, after, job.class_names))
    return report


def _forecast(job: Job) -> float:
    with widened(job.module.model):
        first, plain = next(job.module.parameters()), eager_classifier_of(job.module)
        probe = job.clean.pixels(slice(PROBE_IMAGES)).to(first)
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


def _identity(job: Job) -> dict[str, Any]:
    return {"settings": job.settings, "sha256": job.sha256}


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
