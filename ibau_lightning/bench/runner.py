"""`ibau bench`: attacks × defences × seeds under one protocol."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from rich.progress import MofNCompleteColumn, Progress
from torch.utils.data import DataLoader

from ibau_lightning.bench.cache import Cell
from ibau_lightning.bench.clock import Clock, plain_pass_seconds, seconds_until_effective
from ibau_lightning.bench.contamination import Defender, clean_sample, draw_sample
from ibau_lightning.bench.detection import measure_screening, screen
from ibau_lightning.bench.floor import excess, floor
from ibau_lightning.bench.plan import Defence, Plan, read_plan
from ibau_lightning.bench.plots import PLOTS, write_plots
from ibau_lightning.bench.published import published_columns
from ibau_lightning.bench.results import RESULTS_FORMAT, kept, write_tables
from ibau_lightning.bench.retuning import asr_after_retuning
from ibau_lightning.bench.rows import Row
from ibau_lightning.bench.training import quiet_trainer, train_if_absent
from ibau_lightning.bench.verdicts import Auditor
from ibau_lightning.bench.victims import Victim, data_spec, digest
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.errors import BackdoorMayRemainWarning, InputError, one_line
from ibau_lightning.files import sha256
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.modules.base import ClassifierModule, classifier_of
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.scoring import worst_asr
from ibau_lightning.version import __version__
from ibau_lightning.weights.loading import load_weights
from ibau_lightning.workflows.out_folder import locked

_BATCH_SIZE = 100
_HELD_OUT_SHARE = 0.2


def bench(
    config: str | Path,
    out: str | Path,
    only: Sequence[str] | None = None,
    defenses: Sequence[str] | None = None,
) -> list[Row]:
    """Run every defence on every victim, and write `results.csv`, tables and plots.

    Public files are fetched first. Trained victims and finished runs are kept, so repeating the
    command resumes it. The tables show the runs that this call chose; a later call without `only`
    and `defenses` gathers them all.

    Args:
        config: The benchmark's YAML file.
        out: The folder for the results.
        only: Run only the victims with these names or splits.
        defenses: Run only the defences with these names in the config.

    Returns:
        The rows of `results.csv`. A run that failed has the outcome "failed" and an `error`.

    Raises:
        InputError: If the config is invalid, if a public file cannot be fetched, or if `out` is
            in use by another run or holds other results.

    Example:
        >>> bench("configs/bench/paper/cifar10.yaml", "runs/table1", ["badnets"], ["ibau_paper"])
    """
    out = Path(out).expanduser()
    plan = read_plan(config, out, only or (), defenses or ())
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file: give a folder as out.")
    with locked(out):
        outputs = [out / name for name in ("results.csv", "results.md", *PLOTS)]
        if any(map(Path.exists, outputs)) and not (out / "cells").is_dir():
            raise InputError(
                f"{out} holds results that are not this command's: give another folder."
            )
        _fetch(plan)
        rows: list[Row] = []
        with Progress(*Progress.get_default_columns(), MofNCompleteColumn()) as bar:
            task = bar.add_task("", total=sum(len(plan.cells(victim)) for victim in plan.victims))
            for victim in plan.victims:
                bar.update(task, description=victim.name)
                for found in _rows(victim, plan, out / "cells"):
                    rows += found
                    for name in PLOTS:  # An earlier run's plots would not match the new tables.
                        (out / name).unlink(missing_ok=True)
                    write_tables(out, rows)
                    bar.advance(task)
        write_plots(out, rows)
    return rows


def fetch(config: str | Path, only: Sequence[str] | None = None) -> list[Path]:
    """Download the public files that a benchmark names, and check each one's SHA-256.

    Args:
        config: The benchmark's YAML file.
        only: Fetch only for the victims with these names or splits.

    Returns:
        The paths of the files.

    Raises:
        InputError: If the config is invalid, or a file cannot be fetched or has another SHA-256.
    """
    return _fetch(read_plan(config, Path(), only or ()))


def _fetch(plan: Plan) -> list[Path]:
    files = dict.fromkeys(file for victim in plan.victims for file in victim.all_files())
    for file in files:
        file.fetch()
    return [file.path for file in files]


def _rows(victim: Victim, plan: Plan, folder: Path) -> Iterator[list[Row]]:
    """Each cell's row, and any that an earlier release's method stored under the same name.

    A failure becomes a row, so that the other cells still run. It is tried again next time.
    """
    folder.mkdir(parents=True, exist_ok=True)
    prepared = _attempt(partial(_prepare, victim))
    for defence, seed in plan.cells(victim):
        cell, result = Cell(plan, victim, defence, seed, folder), prepared
        if "error" not in prepared:
            result = _attempt(partial(_measures, cell, prepared["sha256"]))
        names = {"attack": victim.name, "defense": defence.name, "seed": seed}
        names |= {"split": victim.split} if victim.split else {}
        note = {"note": defence.note} if defence.note else {}
        published = published_columns(plan.published, victim.name, defence.name)
        former = [names | row | {"defense": name} for name, row in cell.superseded(result).items()]
        yield [names | note | result | published, *former]


def _attempt(work: Callable[[], Row]) -> Row:
    try:
        return work()
    except Exception as error:
        return {"outcome": "failed", "error": one_line(error), "format_version": RESULTS_FORMAT}


def _prepare(victim: Victim) -> Row:
    train_if_absent(victim)
    return {"sha256": sha256(victim.weights)}


def _measures(cell: Cell, weights: str) -> Row:
    """The cell with its floors. They are stored apart, so that older cells gain them too."""
    floors = floor(cell.victim, weights, _scoring(cell.defence), cell.folder)
    row = cell.result(weights, partial(_run, cell, weights))
    if row.get("plain_pass_seconds"):
        row["plain_passes"] = round(row["seconds"] / row["plain_pass_seconds"], 2)
    return row | floors | excess(row, floors)


def _scoring(defence: Defence) -> dict[str, Any]:
    """The defence's changes to the data, without those that leave the scoring images alone."""
    return {key: value for key, value in defence.data.items() if key != "defender_size"}


def _run(cell: Cell, weights: str) -> Row:
    """Fits the defence to the victim, and takes every measure that the plan asks for."""
    plan, victim, defence, seed, cells = cell
    data, defender = data_spec(victim, defence.data).build(), cell.defender
    usual = defender == Defender()
    sample = clean_sample(data.defender_set) if usual else draw_sample(defender, data, seed)
    model = load_weights(victim.network.build().model, victim.weights)
    # A defence's own mean and std stand, if it was given any.
    module = defence.module.build(
        model, **{} if defence.module.settings.get("mean") else victim.normalisation
    )
    uses_sample = module.trains_on_clean_data and not usual  # DP retrains on the training set.
    device = quiet_trainer().strategy.root_device

    def scores(images: Images) -> Row:
        return measure(module.to(device), images, data.attacks)

    def with_weights(file: Path) -> Classifier:
        network = load_weights(victim.network.build().model, file)
        return replace(classifier_of(module), network=network.to(device))

    scored_on = data.scoring_set.labels.tolist(), classifier_of(module).normalisation
    key = digest(weights, victim.network.settings, victim.data, _scoring(defence), scored_on)
    before = kept(cells / f"{victim.name}.before.{key}.json", partial(scores, data.scoring_set))

    row = {f"{key}_before": value for key, value in before.items() if key != "format_version"}
    if plan.plain_pass:
        row["plain_pass_seconds"] = round(plain_pass_seconds(model.cpu(), data.defender_set), 2)
    fitted = sample.images
    if plan.audit and uses_sample:  # A verdict confirms a removal on images that the fit never had.
        fitted = Selection(fitted, torch.arange(round((1 - _HELD_OUT_SHARE) * len(fitted))))
    auditor = Auditor(module.to(device), data, fitted, seed) if plan.audit else None
    clock = Clock(module.to(device), data.scoring_set, data.attacks)
    torch.manual_seed(seed)
    trainer = quiet_trainer(callbacks=[clock])
    # The loader holds only pixels and labels, so a defence cannot tell which images are triggered.
    given = DataLoader(fitted, _BATCH_SIZE) if uses_sample else data
    with warnings.catch_warnings(action="ignore", category=BackdoorMayRemainWarning):
        trainer.fit(module, given)  # The row's outcome says the same as the warning.
    row["seconds"] = clock.seconds()
    row |= scores(data.scoring_set)
    if "asr" in row:
        drops = [max(0, before[key] - row[key]) for key in ("asr", "acc")]
        row["der"] = round((drops[0] - drops[1] + 1) / 2, 6)
        row["seconds_to_asr_20"] = seconds_until_effective(clock.curve, worst_asr(row))
        if plan.error_gap and not uses_sample:
            row["error_gap"] = round(abs(scores(data.defender_set)["ra"] - row["ra"]), 6)
    row |= _facts(module)
    if uses_sample:
        row |= {f"defender_{key}": value for key, value in asdict(defender).items()}
        row["defender_size"] = len(sample.images)
        row["triggered_images"] = int((sample.triggers >= 0).sum())
    screening = None
    detector: Any = getattr(module, "detector", None)
    if hasattr(detector, "accusations"):
        original, cleaned = with_weights(victim.weights), classifier_of(module.to(device))
        screening = screen(detector, original, cleaned, sample.images)
        row |= measure_screening(screening, sample, data.attacks)
    if auditor:
        row |= auditor.after_cleaning(module.to(device).outcome, screening)
    if plan.retuning and "asr" in row:
        row["asr_retuned"] = asr_after_retuning(classifier_of(module), data)
        if victim.control:
            path = cells / f"{victim.name}.control.{digest(key, sha256(victim.control))}.json"
            control = with_weights(victim.control)
            row["asr_retuned_control"] = kept(
                path, lambda: {"asr": asr_after_retuning(control, data)}
            )["asr"]
    resolved = module.settings if isinstance(module, IBAUModule) else {}
    return row | {
        "outcome": module.outcome,
        "steps": trainer.global_step,
        "threads": torch.get_num_threads(),
        "version": __version__,
        "curve": clock.curve,
        "settings": defence.module.settings | resolved,
    }


def _facts(module: ClassifierModule) -> Row:
    """The columns that only some defences have."""
    row: Row = {}
    if (targets := getattr(module, "suspected_targets", None)) is not None:
        row["suspected_targets"] = " ".join(map(str, targets))
    if isinstance(module, IBAUModule):
        row |= {"recipe": module.recipe, "effort": module.effort}
    return row
