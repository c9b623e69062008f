"""`ibau bench`: attacks × defences × seeds under one protocol."""

import copy
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from rich.progress import MofNCompleteColumn, Progress
from torch import nn
from torch.nn import functional as F

from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.images import Images
from ibau_lightning.errors import InputError, one_line
from ibau_lightning.files import sha256
from ibau_lightning.models.weights import load_weights, save_weights
from ibau_lightning.version import __version__
from ibau_lightning.workflows.bench_plan import Defence, Plan, Victim, data_spec, digest, read_plan
from ibau_lightning.workflows.bench_results import RESULTS_FORMAT, Row, kept, write_tables

_QUIET: dict[str, Any] = {
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "limit_val_batches": 0,
}


def bench(config: str | Path, out: str | Path) -> list[Row]:
    """Run every defence on every victim, and write `results.csv` and `results.md`.

    Victims and finished cells are kept in `out`, so repeating the command resumes it.

    Args:
        config: The benchmark's YAML file.
        out: The folder for the results.
    """
    out = Path(out).expanduser()
    plan = read_plan(config, out)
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
    untrained = _attempt(partial(_train, victim))
    for defence, seed in plan.cells(victim):
        result = untrained or _attempt(
            partial(_cell, victim, defence, seed, plan.plain_pass, cells)
        )
        yield {"attack": victim.name, "defense": defence.name, "seed": seed, **result}


def _attempt(work: Callable[[], Row]) -> Row:
    try:
        return work()
    except Exception as error:
        return {"outcome": "failed", "error": one_line(error), "format_version": RESULTS_FORMAT}


def _train(victim: Victim) -> Row:
    if victim.training and not victim.weights.exists():
        data = data_spec(victim, {}).build()
        torch.manual_seed(victim.training.seed)
        module = victim.training_module.build(victim.network.build().model)
        Trainer(max_steps=victim.training.steps, **_QUIET).fit(module, data)
        save_weights(module.model, victim.weights)
    return {}


def _cell(victim: Victim, defence: Defence, seed: int, plain_pass: bool, cells: Path) -> Row:
    settings = victim.network.settings, victim.data, defence.data, defence.module.settings
    key = digest(sha256(victim.weights), settings, plain_pass)
    path = cells / f"{victim.name}.{defence.name}.{seed}.{key}.json"
    return kept(path, partial(_run, victim, defence, seed, plain_pass, cells))


def _run(victim: Victim, defence: Defence, seed: int, plain_pass: bool, cells: Path) -> Row:
    data = data_spec(victim, defence.data).build()
    model = load_weights(victim.network.build().model, victim.weights)
    module, trainer = defence.module.build(model), Trainer(**_QUIET)
    device = trainer.strategy.root_device

    scored_on = data.scoring_set.labels.tolist(), module._normalisation
    unscored = {key: value for key, value in defence.data.items() if key != "defender_size"}
    key = digest(sha256(victim.weights), victim.network.settings, victim.data, unscored, scored_on)
    cached = cells / f"{victim.name}.before.{key}.json"
    before = kept(cached, lambda: measure(module.to(device), data.scoring_set, data.attacks))

    row = {f"{key}_before": value for key, value in before.items() if key != "format_version"}
    if plain_pass:
        row["plain_pass_seconds"] = round(plain_pass_seconds(model.cpu(), data.defender_set), 2)
    torch.manual_seed(seed)
    started = time.perf_counter()
    trainer.fit(module, data)
    row["seconds"] = round(time.perf_counter() - started, 2)
    row |= measure(module.to(device), data.scoring_set, data.attacks)
    if "asr" in row:
        drops = [max(0, before[key] - row[key]) for key in ("asr", "acc")]
        row["der"] = round((drops[0] - drops[1] + 1) / 2, 6)
    return row | {
        "outcome": module.outcome,
        "steps": trainer.global_step,
        "threads": torch.get_num_threads(),
        "version": __version__,
    }
