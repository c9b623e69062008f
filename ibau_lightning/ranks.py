"""Runs one batch across all processes, so that the minimax is written as if there were one.

DDP does not reduce what `autograd.grad` returns. Instead every rank holds the whole batch, takes
its share through the network, and gathers the logits. Sharing and gathering are each other's
derivative, so gradients and Hessian products in δ come out whole on every rank. Only gradients
in the weights are partial, and need `sum_over_ranks`.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

if TYPE_CHECKING:
    from lightning import Trainer

Network = Callable[[Tensor], Tensor]

_followed: list[weakref.ref["Trainer"]] = []


def follow(trainer: "Trainer") -> None:
    """Use `trainer`'s ranks while it runs, and one process after that.

    The process group cannot tell: it outlives a DDP run, and the other ranks may have gone.
    """
    _followed[:] = [*(each for each in _followed if _running(each)), weakref.ref(trainer)]


def is_distributed() -> bool:
    return world_size() > 1


def _running(followed: weakref.ref["Trainer"]) -> "Trainer | None":
    trainer = followed()
    return trainer if trainer and trainer.state.status == "running" else None


def own_rank() -> int:
    return dist.get_rank() if is_distributed() else 0


def world_size() -> int:
    if not _followed:  # The parts are in a loop of the user's own.
        return dist.getworld_size() if dist.is_available() and dist.is_initialized() else 1
    trainer = next(filter(None, map(_running, reversed(_followed))), None)
    return trainer.world_size if trainer else 1


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        return rows.chunk(world_size())[own_rank()].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Gather.apply(gradient)


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        rows = rows.contiguous()
        shares = [torch.empty_like(rows) for _ in range(world_size())]
        dist.all_gather(shares, rows)
        return torch.cat(shares)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Share.apply(gradient)


def across_ranks(network: Network) -> Network:
    """`network`, with the work split over the ranks. It must treat each image on its own."""
    if world_size() == 1:
        return network

    def split(images: Tensor) -> Tensor:
        padding = images.new_zeros(-len(images) % world_size(), *images.shape[1:])
        logits = _Gather.apply(network(_Share.apply(torch.cat([images, padding]))))
        return logits[: len(images)]

    return split


def sum_over_ranks(partial: Tensor) -> Tensor:
    if world_size() > 1:
        dist.all_reduce(partial)
    return partial


def mean_over_ranks(own: Tensor) -> Tensor:
    return sum_over_ranks(own).div_(world_size())


def own_share(rows: Tensor) -> Tensor:
    return rows if world_size() == 1 else rows.tensor_split(world_size())[own_rank()]


def average_batch_norm(network: nn.Module) -> None:
    """DDP leaves BatchNorm's statistics different on each rank."""
    if world_size() > 1:
        for name, buffer in network.named_buffers():
            if name.endswith(("running_mean", "running_var")):
                mean_over_ranks(buffer)


def divide_work(costs: Sequence[float]) -> list[int]:
    """The rank that does each task, chosen so that all ranks have about the same total cost."""
    loads, owners = [0.0] * world_size(), [0] * len(costs)
    for task in sorted(range(len(costs)), key=lambda task: -costs[task]):
        owners[task] = loads.index(min(loads))
        loads[owners[task]] += costs[task]
    return owners


def from_rank(value: Tensor, rank: int) -> Tensor:
    """That rank's copy of `value`, which must have the same shape on all ranks."""
    if is_distributed():
        value = value.contiguous()
        dist.broadcast(value, rank)
    return value


def from_first_rank(value: Tensor) -> Tensor:
    """Rank 0's copy, since GPU kernels may round differently from one run to the next."""
    return from_rank(value, 0)
