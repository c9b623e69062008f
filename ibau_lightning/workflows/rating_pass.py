"""Rates every image through `Trainer.predict`, on any number of ranks, and can be resumed.

The ranks take consecutive batches in turn. After each turn the first rank appends all of that
turn's rows to a file, so that file is always a beginning of the table, whatever the number of
ranks. Only the first rank needs the output folder.
"""

import json
import signal
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Literal

import torch
import torch.distributed as dist
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from ibau_lightning.data.pool import content_keys
from ibau_lightning.data.streams import Row, Stream
from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.models.modes import keeping_state
from ibau_lightning.screening.detector import Detector
from ibau_lightning.trainers import on_device, one_device_trainer
from ibau_lightning.tuned.precision import widened
from ibau_lightning.workflows.scan_table import Rated, plain_ratings

Strategy = Literal["ddp", "ddp_spawn", "ddp_fork", "ddp_notebook"]
_START_METHODS: dict[str, Any] = {
    "ddp": "popen",
    "ddp_spawn": "spawn",
    "ddp_fork": "fork",
    "ddp_notebook": "fork",
}
# Ranks that a cluster has started wait while the first one cleans its copy of the model.
_PATIENCE = timedelta(days=2)


@dataclass(frozen=True)
class Plan:
    """What the first rank tells the others.

    Attributes:
        detector: Rates the images.
        batch_size: How many images a rank takes in each turn.
        rows: The file that the first rank appends to.
        fitted_positions: Where in the data the images of the fit are.
        fitted_keys: Their hashes, by which a duplicate elsewhere in the data is recognised.
        known: The ratings of images that have already passed both networks, by their hashes.
    """

    detector: Detector
    batch_size: int
    rows: Path
    fitted_positions: frozenset[int] = frozenset()
    fitted_keys: frozenset[int] = frozenset()
    known: Mapping[int, tuple[Any, ...]] = field(default_factory=dict)


def rating_trainer(
    accelerator: str,
    devices: int | list[int] | str,
    num_nodes: int,
    strategy: Strategy,
    progress: bool,
) -> Trainer:
    """The arguments are those of `scan`."""
    require_positive(num_nodes=num_nodes)
    if strategy not in _START_METHODS:
        choices = ", ".join(_START_METHODS)
        raise InputError(f"strategy={strategy!r} is not allowed: give one of {choices}.")
    options: dict[str, Any] = {
        "accelerator": accelerator,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": progress,
        "inference_mode": False,  # The caller's network must stay trainable.
    }
    if num_nodes == 1 and devices == 1:
        return one_device_trainer(**options)
    ddp = DDPStrategy(start_method=_START_METHODS[strategy], timeout=_PATIENCE)
    try:
        return Trainer(devices=devices, num_nodes=num_nodes, strategy=ddp, **options)
    except (ValueError, TypeError) as error:
        raise InputError(f"devices={devices!r} is not allowed: {error}") from error


def rate_all(
    trainer: Trainer, original: Classifier, cleaned: Classifier, stream: Stream, plan: Plan | None
) -> None:
    """Append the rows that `plan.rows` still lacks.

    Every rank calls this. The others have no `plan`, and get `cleaned`'s weights from the first.
    """
    module = _Rater(original, cleaned, stream, plan)
    with (
        isolate_rng(),
        keeping_state(original.network),
        on_device(original.network, None),
        widened(original.network),
        widened(cleaned.network),
        evaluating(original.network),
        evaluating(cleaned.network),
    ):
        try:
            trainer.predict(module, return_predictions=False)
        except BaseException:
            if trainer.strategy.launcher:  # The other ranks would wait for this one.
                trainer.strategy.launcher.kill(signal.SIGTERM)
            raise


def stored_rows(path: Path) -> Iterator[list[Rated]]:
    """The rows so far, a turn at a time."""
    with path.open("rb") as file:
        for line in file:
            yield [Rated(*row) for row in json.loads(line)]


def _rows_done(path: Path) -> int:
    """How many rows the file has, once a line that an interruption cut short is removed."""
    rows = size = 0
    with path.open("ab+") as file:
        file.seek(0)
        for line in takewhile(lambda line: line.endswith(b"\n") and b"\0" not in line, file):
            rows, size = rows + len(json.loads(line)), size + len(line)
        file.truncate(size)
    return rows


class _Turns:
    """One rank's batches, from position `start` on."""

    def __init__(self, stream: Stream, start: int, size: int, rank: int, ranks: int) -> None:
        self._stream, self._start, self._size = stream, start, size
        self._offset, self._stride = rank * size, ranks * size
        self.ended = False

    def __len__(self) -> int:
        if self._stream.length is None:
            raise NotImplementedError  # How Lightning learns that the length is unknown.
        return max(1, len(range(self._start, self._stream.length, self._stride)))

    def __iter__(self) -> Iterator[list[Row]]:
        starts = takewhile(
            lambda _: not self.ended, count(self._start + self._offset, self._stride)
        )
        return self._stream.read(range(start, start + self._size) for start in starts)


class _Rater(LightningModule):
    def __init__(
        self, original: Classifier, cleaned: Classifier, stream: Stream, plan: Plan | None
    ) -> None:
        super().__init__()
        # As parts of this module, they go to the device, and DDP copies the first rank's weights.
        self.networks = nn.ModuleList([original.network, cleaned.network])
        self._classifiers, self._stream, self._own_plan = (original, cleaned), stream, plan

    def setup(self, stage: str) -> None:
        plan, trainer = self._own_plan, self.trainer
        start = _rows_done(plan.rows) if plan and trainer.is_global_zero else 0
        self._plan, start = trainer.strategy.broadcast((plan, start))
        assert self._plan
        size = self._plan.batch_size
        self._turns = _Turns(self._stream, start, size, trainer.global_rank, trainer.world_size)

    def predict_dataloader(self) -> _Turns:
        # Lightning's handler of SIGTERM broadcasts, which would meet the ranks' own exchange and
        # hang. Its prediction loop does not stop for that signal either.
        self.trainer._signal_connector.teardown()
        return self._turns

    def on_predict_model_eval(self) -> None:
        """`rate_all` has set the mode. `eval()` would change the weights of some layers."""

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        return batch

    def predict_step(self, batch: list[Row], batch_idx: int) -> int:
        assert self._plan
        shares: list[Any] = [self._rate(batch, self._plan)] * self.trainer.world_size
        if len(shares) > 1:
            dist.all_gather_object(shares, shares[0])
        rows = [row for share in shares for row in share]
        self._turns.ended = len(rows) < len(shares) * self._plan.batch_size
        if rows and self.trainer.is_global_zero:
            with self._plan.rows.open("a", encoding="ascii", newline="") as file:
                file.write(json.dumps(rows) + "\n")
        return len(rows)

    def _rate(self, batch: Sequence[Row], plan: Plan) -> list[Rated]:
        rated = [Rated(r.position, r.label, error=r.error) for r in batch if r.pixels is None]
        if not (readable := [row for row in batch if row.pixels is not None]):
            return rated
        pixels = torch.stack([row.pixels for row in batch if row.pixels is not None])
        keys = content_keys(pixels)
        new = pixels[[key not in plan.known for key in keys]].to(next(self.parameters()))
        fresh = plain_ratings(plan.detector.rate(*self._classifiers, new)) if len(new) else iter(())
        for row, key in zip(readable, keys, strict=True):
            held_out = row.position not in plan.fitted_positions and key not in plan.fitted_keys
            rating = plan.known.get(key) or next(fresh)
            rated.append(Rated._make((row.position, row.label, *rating, held_out, "")))
        return sorted(rated)
