"""Examines a network, cleans it, examines it again, and writes the results."""

import math
import platform
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import lightning
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.seed import isolate_rng
from rich.progress import Progress

from ibau_lightning.attacks import Attack
from ibau_lightning.callbacks import TriggerPictures
from ibau_lightning.data.images import Images
from ibau_lightning.data.pool import Pool
from ibau_lightning.files import sha256, write_json, write_text
from ibau_lightning.minimax import L2Ball
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.minimax.scan import scan
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.models.kernels import frozen
from ibau_lightning.models.precision import widened, with_gradients
from ibau_lightning.models.tuning import tune
from ibau_lightning.models.weights import save_weights
from ibau_lightning.modules.base import eager_classifier_of
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.report.evidence import REPORT_FORMAT, Evidence, judge
from ibau_lightning.report.page import render
from ibau_lightning.version import __version__
from ibau_lightning.workflows.held_out import HeldOutScores, Scored
from ibau_lightning.workflows.out_folder import AtomicCheckpoints, OutFolder

_CURVES = ("outer_loss", "inner_loss", "delta_norm", "direct_norm", "indirect_norm")


@dataclass(frozen=True)
class Job:
    """One cleaning.

    Attributes:
        clean: What the defence trains on.
        held_out: What is scored; the defence never sees it.
        searched: What the search for evidence runs on.
        triggered: Images that already carry the trigger, and the attacker's target.
    """

    module: IBAUModule
    clean: Pool
    held_out: Pool
    searched: Pool
    seed: int
    settings: Mapping[str, Any]
    sha256: Mapping[str, str]
    attacks: Sequence[Attack] = ()
    triggered: tuple[Images, Any] | None = None
    class_names: Mapping[int, str] = field(default_factory=dict)
    accelerator: str = "auto"
    progress: bool = True


@with_gradients()
def run(job: Job, out: OutFolder) -> dict[str, Any]:
    started = time.perf_counter()
    tracker, curves = HeldOutScores(job.held_out, job.attacks, job.triggered), _Curves()
    checkpoints = ModelCheckpoint(out.path, out.checkpoint.stem, enable_version_counter=False)
    trainer = Trainer(
        accelerator=job.accelerator,
        devices=1,
        logger=TensorBoardLogger(out.path, "logs", default_hp_metric=False),
        callbacks=[tracker, TriggerPictures(), curves, checkpoints],
        plugins=[AtomicCheckpoints()],
        enable_progress_bar=job.progress,
        enable_model_summary=False,
    )
    device = trainer.strategy.root_device
    # Scored first, so that a fault in the inputs shows before anything is written.
    scored = tracker.of(job.module.to(device))
    resume_from = out.begin({"settings": job.settings, "sha256": job.sha256})
    before = _examine(job, scored, device, "Searching for triggers")
    with isolate_rng(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        torch.manual_seed(job.seed)
        trainer.fit(job.module, job.clean, ckpt_path=resume_from, weights_only=True)
    after = _examine(job, tracker.of(job.module.to(device)), device, "Searching again")
    job.module.cpu()

    save_weights(job.module.model, out.weights)
    rounds = zip(tracker.history, [{}, *curves.rounds], strict=False)
    report = {
        "format_version": REPORT_FORMAT,
        "verdict": judge(before, after, job.module.outcome, job.class_names)._asdict(),
        "outcome": job.module.outcome,
        "suspected_targets": before.scan.suspects,
        "before": before.as_json(),
        "after": after.as_json(),
        "held_out_images": before.images,
        "class_names": [job.class_names.get(c, str(c)) for c in range(len(before.images))],
        "curves": [{"round": i, **scored, **logged} for i, (scored, logged) in enumerate(rounds)],
        "seconds": round(time.perf_counter() - started, 1),
        "settings": dict(job.settings),
        "sha256": {**job.sha256, out.weights.name: sha256(out.weights)},
        "versions": {
            "ibau_lightning": __version__,
            "torch": str(torch.__version__),
            "lightning": lightning.__version__,
            "python": platform.python_version(),
        },
    }
    write_text(out.page, render(report, before, after, job.class_names))
    write_json(out.json, report)
    out.finish()
    return report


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


def _examine(job: Job, scored: Scored, device: torch.device, activity: str) -> Evidence:
    module = job.module
    with widened(module.model), evaluating(module), Progress(disable=not job.progress) as bar:
        searched = job.searched.to(device, next(module.parameters()).dtype)
        network = tune(eager_classifier_of(module), searched.pixels(slice(8)))
        task = bar.add_task(activity, total=1)
        generator = torch.Generator(device).manual_seed(job.seed)
        problem = Problem(network, searched, len(scored.totals), L2Ball(), generator)
        with frozen(module):
            found = scan(problem, lambda share: bar.advance(task, share))
        bar.update(task, completed=1)
    return Evidence(*scored, found)
