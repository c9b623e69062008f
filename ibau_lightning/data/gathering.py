"""The pool of clean images for `Trainer.fit`, the same on every rank."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.strategies import Strategy
from torch import Tensor

from ibau_lightning.data.batches import images_per_batch
from ibau_lightning.data.class_names import index_classes
from ibau_lightning.data.framing import Framing, size_for, white_of
from ibau_lightning.data.pool import Pool
from ibau_lightning.data.rows import Rows
from ibau_lightning.models.classifier import Classifier, input_channels


def gather_pool(source: Any, classifier: Classifier, strategy: Strategy) -> Pool:
    """From a loader, a Dataset or a list. Without labels, `Pool.labelled_by` must follow."""
    ranks = getattr(strategy, "world_size", 1)
    pool = source if isinstance(source, Pool) else _read(source, classifier, strategy, ranks)
    if ranks == 1:
        return pool
    # A loader may be sharded, shuffled or augmented differently on each rank.
    shares = _of_each_rank((pool.sha256(), tuple(pool.levels.shape)), strategy, ranks)
    if len(set(shares)) == 1:
        arrivals = torch.tensor(strategy.broadcast(pool.arrivals.tolist()))
        return Pool(pool.levels, pool.labels, pool.dtype, arrivals, pool.labelled)
    return Pool.gather(
        batch
        for rank, (_, shape) in enumerate(shares)
        for batch in _sent(pool, rank, shape, strategy)
    )


def _read(source: Any, classifier: Classifier, strategy: Strategy, ranks: int) -> Pool:
    rows, network = Rows(source), classifier.network
    # Tensors are what the user would give the network, so they stay as they are.
    size = rows.sizes[0] if rows.are_prepared else size_for(network, rows.sizes)
    white = 1.0 if rows.are_prepared else white_of(rows.brightest_of_deep())
    channels = input_channels(network) or (1 if rows.are_grey else 3)
    framed = rows.framed([Framing(size, white=white)], channels, classifier.normalisation)
    pool = Pool.gather(((pixels, labels) for (pixels,), labels in framed), rows.reach)
    names = {name for share in _of_each_rank([*rows.names], strategy, ranks) for name in share}
    if not names:
        return pool
    count = classifier.count_classes(pool.pixels(slice(2)).to(next(network.parameters())))
    return rows.numbered(pool, index_classes(names, None, count))


def _of_each_rank(value: Any, strategy: Strategy, ranks: int) -> list[Any]:
    return [strategy.broadcast(value, rank) for rank in range(ranks)]


def _sent(
    pool: Pool, sender: int, shape: tuple[int, ...], strategy: Strategy
) -> Iterator[tuple[Tensor, Tensor]]:
    """The sender's images, a few at a time, so that no rank holds more than two pools."""
    own, device = pool.as_loaded(), strategy.root_device
    for part in torch.arange(shape[0]).split(images_per_batch(shape)):
        pixels, labels = torch.empty(len(part), *shape[1:], dtype=torch.float32), part.clone()
        if dist.get_rank() == sender:
            pixels, labels = own.load(part).float(), own.labels[part]
        pixels, labels = pixels.to(device), labels.to(device)
        dist.broadcast(pixels, sender)
        dist.broadcast(labels, sender)
        yield pixels, labels
