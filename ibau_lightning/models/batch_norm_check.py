"""Detects stored BatchNorm statistics that do not fit the images."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import bdtrc
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ibau_lightning.models.classifier import Classifier, evaluating

SMALLEST_BATCH = 16
# A batch's own statistics gain a few points on any images that are a little unusual.
_LEAST_GAIN = 0.1
_SIGNIFICANCE = 1e-3


class Misfit(NamedTuple):
    """The accuracy with the stored statistics, and with those of each batch."""

    stored: float
    own: float

    def __str__(self) -> str:
        return (
            f"BatchNorm's stored statistics do not fit these images: accuracy is {self.stored:.0%} "
            f"with them (eval mode), and {self.own:.0%} with each batch's own (train mode). Check "
            "mean and std, or estimate the statistics again with torch.optim.swa_utils.update_bn."
        )


@torch.no_grad()
def batch_norm_misfit(
    classifier: Classifier, batches: Iterable[tuple[Tensor, Tensor]]
) -> Misfit | None:
    """`batches` are shuffled pixels and their true labels. The network is left as it was."""
    network = classifier.network
    layers = [
        layer
        for layer in network.modules()
        if isinstance(layer, _BatchNorm)
        and not isinstance(layer, nn.SyncBatchNorm)  # It would wait for the other ranks.
        and layer.track_running_stats
    ]
    if not layers:
        return None
    first, whole = next(network.parameters()), replace(classifier, piece=None, images_per_pass=None)
    results = []
    with evaluating(network):
        for pixels, labels in batches:
            if len(labels) >= SMALLEST_BATCH:
                stored = classifier(pixels.to(first.device)).argmax(1)
                with _own_statistics(layers):
                    own = whole(pixels.to(first.device)).argmax(1)
                results.append(torch.stack([stored, own]).cpu() == labels.cpu())
    if not results:
        return None
    was_right, right = torch.cat(results, 1)
    wins, losses = int((right & ~was_right).sum()), int((was_right & ~right).sum())
    by_chance = bdtrc(wins - 1, wins + losses, 0.5)
    if wins - losses < _LEAST_GAIN * len(right) or by_chance > _SIGNIFICANCE:
        return None
    return Misfit(float(was_right.float().mean()), float(right.float().mean()))


@contextmanager
def _own_statistics(layers: list[_BatchNorm]) -> Iterator[None]:
    """Train mode that stores nothing."""
    for layer in layers:
        layer.training, layer.track_running_stats = True, False
    try:
        yield
    finally:
        for layer in layers:
            layer.training, layer.track_running_stats = False, True
