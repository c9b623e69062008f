"""`ibau bench`: attacks × defences × seeds under one protocol."""

import copy
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from rich.progress import MofNCompleteColumn, Progress
from torch import nn
from torch.nn import functional as F

from ibau_lightning.bench.clock import Clock, seconds_until_effective
from ibau_lightning.bench.defences import with_former_defaults
from ibau_lightning.bench.plan import Defence, Plan, Victim, data_spec, digest, read_plan
from ibau_lightning.bench.plots import write_plots
from ibau_lightning.bench.results import RESULTS_FORMAT, Row, kept, write_tables
from ibau_lightning.bench.retuning import asr_after_retuning
from ibau_lightning.bench.training import quiet_trainer, train_if_absent
from ibau_lightning.bench.verdicts import Witness
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.images import Images
from ibau_lightning.errors import BackdoorMayRemainWarning, InputError, one_line
from ibau_lightning.files import sha256
from ibau_lightning.modules.base import classifier_of
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.scoring import worst_asr
from ibau_lightning.version import __version__
from ibau_lightning.weights.loading import load_weights


def bench(config: str | Path, out: str | Path, only: Sequence[str] | None = None) -> list[Row]:
    """Run every defence on every victim, and write `results.csv`, tables and plots.

    Victims and finished cells are kept in `out`, so repeating the command resumes it.

    Args:
        config: The benchmark's YAML file.
        out: The folder for the results.
        only: Run only the victims with these names or splits.
    """
    out = Path(out).expanduser()
    plan = read_plan(config, out, only or ())
    if (out / "results.csv").exists() and not (out / "cells").is_dir():
        raise InputError(f"{out} holds results that are not this command's: give another folder.")
    rows: list[Row] = []
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn()) as bar:
        task = bar.add_task("", total=sum(len(plan.cells(victim)) for victim in plan.victims))
        for victim in plan.victims:
            bar.update(task, description=victim.name)
            for row in _rows(victim, plan, out / "cells"):
                rows.append(row)
                write_tables(out, rows)
                bar.advance(task)
    write_plots(out, rows)
    return rows


def plain_pass_seconds(model: nn.Module, images: Images) -> float:
    """The unit of time: one float32 forward and backward pass over `images`, 100 at a time."""
    model, batches = copy.deepcopy(model).eval(), list(images.batches(100))
    F.cross_entropy(model(batches[0][0]), batches[0][1]).backward()  # Warms the kernels up.
    started = time.perf_counter()
    for pixels, labels in batches:
        model.zero_grad()
        F.cross_entropy(model(pixels), labels).backward()
    return time.perf_counter() - started


def _rows(victim: Victim, plan: Plan, cells: Path) -> Iterator[Row]:
    """A failure becomes a row, so that it does not cost the others, and is retried next time."""
    cells.mkdir(parents=True, exist_ok=True)
    prepared = _attempt(partial(_prepare, victim))
    for defence, seed in plan.cells(victim):
        result = prepared
        if "error" not in prepared:
            result = _attempt(
                partial(_cell, victim, prepared["sha256"], defence, seed, plan, cells)
            )
        names = {"attack": victim.name, "defense": defence.name, "seed": seed}
        labels = {"split": victim.split, "note": defence.note}
        yield names | {key: value for key, value in labels.items() if value} | result


def _attempt(work: Callable[[], Row]) -> Row:
    try:
        return work()
    except Exception as error:
        return {"outcome": "failed", "error": one_line(error), "format_version": RESULTS_FORMAT}


def _prepare(victim: Victim) -> Row:
    train_if_absent(victim)
    return {"sha256": sha256(victim.weights)}


def _cell(
    victim: Victim, weights: str, defence: Defence, seed: int, plan: Plan, cells: Path
) -> Row:
    # Only where they differ from the default, so that cells which predate them are still found.
    extras: list[Any] = [defence.module.kind] * (defence.module.kind is not IBAUModule)
    extras += ["error_gap"] * plan.error_gap + [("retuning", victim.control)] * plan.retuning
    extras += ["audit"] * plan.audit

    def path_for(arguments: dict[str, Any]) -> Path:
        settings = victim.network.settings, victim.data, defence.data, arguments
        key = digest(weights, settings, plan.plain_pass, *extras, *victim.normalisation.values())
        return cells / f"{victim.name}.{defence.name}.{seed}.{key}.json"

    run = partial(_run, victim, weights, defence, seed, plan, cells)
    former = path_for(with_former_defaults(defence.module.settings))
    # A cell with its settings is from later on, and so was asked to have those values.
    if former.exists() and "settings" not in (row := kept(former, run)):
        return row
    return kept(path_for(defence.module.settings), run)


def _run(victim: Victim, weights: str, defence: Defence, seed: int, plan: Plan, cells: Path) -> Row:
    data = data_spec(victim, defence.data).build()
    model = load_weights(victim.network.build().model, victim.weights)
    # A defence's own mean and std stand, if it was given any.
    module = defence.module.build(
        model, **{} if defence.module.settings.get("mean") else victim.normalisation
    )
    device = quiet_trainer().strategy.root_device

    def scores(images: Images) -> Row:
        return measure(module.to(device), images, data.attacks)

    scored_on = data.scoring_set.labels.tolist(), classifier_of(module).normalisation
    unscored = {key: value for key, value in defence.data.items() if key != "defender_size"}
    key = digest(weights, victim.network.settings, victim.data, unscored, scored_on)
    before = kept(cells / f"{victim.name}.before.{key}.json", partial(scores, data.scoring_set))

    row = {f"{key}_before": value for key, value in before.items() if key != "format_version"}
    if plan.plain_pass:
        row["plain_pass_seconds"] = round(plain_pass_seconds(model.cpu(), data.defender_set), 2)
    witness = Witness(module.to(device), data, seed) if plan.audit else None
    clock = Clock(module.to(device), data.scoring_set, data.attacks)
    torch.manual_seed(seed)
    trainer = quiet_trainer(callbacks=[clock])
    with warnings.catch_warnings(action="ignore", category=BackdoorMayRemainWarning):
        trainer.fit(module, data)  # The row's outcome says the same.
    row["seconds"] = clock.seconds()
    row |= scores(data.scoring_set)
    if "asr" in row:
        drops = [max(0, before[key] - row[key]) for key in ("asr", "acc")]
        row["der"] = round((drops[0] - drops[1] + 1) / 2, 6)
        row["seconds_to_asr_20"] = seconds_until_effective(clock.curve, worst_asr(row))
        if plan.error_gap:
            row["error_gap"] = round(abs(scores(data.defender_set)["ra"] - row["ra"]), 6)
    if (targets := getattr(module, "suspected_targets", None)) is not None:
        row["suspected_targets"] = " ".join(map(str, targets))
    if witness:
        row |= witness.testify(module.to(device).outcome)
    if plan.retuning and "asr" in row:
        row["asr_retuned"] = asr_after_retuning(classifier_of(module), data)
        if victim.control:
            path = cells / f"{victim.name}.control.{digest(key, sha256(victim.control))}.json"
            control = load_weights(victim.network.build().model, victim.control)
            beside = replace(classifier_of(module), network=control)
            row["asr_retuned_control"] = kept(
                path, lambda: {"asr": asr_after_retuning(beside, data)}
            )["asr"]
    return row | {
        "outcome": module.outcome,
        "steps": trainer.global_step,
        "threads": torch.get_num_threads(),
        "version": __version__,
        "curve": clock.curve,
        "settings": defence.module.settings,
    }
