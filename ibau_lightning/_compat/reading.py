"""Reads images as an earlier release did, so that a run which it began finds the same ones."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from ibau_lightning.data.framing import Framing, Size, size_for
from ibau_lightning.data.pool import Pool
from ibau_lightning.intake.user_data import Origins, UserData


class Format3Data(UserData):
    """Reads a loader in the loader's own order, and samples other sources with the seed 0."""

    def _sampling_seed(self) -> int:
        return 0

    def _ordered(self, source: Any) -> Any:
        return source


class Format2Data(Format3Data):
    """Also reads all of the data, ignores a module's configuration, and resizes with PyTorch."""

    @staticmethod
    def facts_of(network: nn.Module) -> None:
        return None

    def _gather(
        self, batches: Iterable[tuple[Tensor, Tensor]], positions: Sequence[int], reach: float
    ) -> tuple[Pool, Origins]:
        return super()._gather(batches, positions, math.inf)

    def _framing(self, sizes: Sequence[Size], brightest: Iterable[float]) -> Framing:
        size = self.size or size_for(self.classifier.network, sizes, shrink=False)
        return Framing(size, interpolation=None)


def reader_for(run_format: int) -> type[UserData]:
    """The reader for a run that began with this format of `run.json`."""
    return {1: Format2Data, 2: Format2Data, 3: Format3Data}.get(run_format, UserData)
