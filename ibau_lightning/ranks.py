"""Runs one batch across all processes, so that the minimax is written as if there were one.

DDP does not reduce what `autograd.grad` returns. Instead every rank holds the whole batch, takes
its share through the network, and gathers the logits. Sharing and gathering are each other's
derivative, so gradients and Hessian products in δ come out whole on every rank. Only gradients
in the weights are partial, and need `sum_over_ranks`.
"""

import weakref
from collections.abc import Callable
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
    return _world_size() > 1


def _running(followed: weakref.ref["Trainer"]) -> "Trainer | None":
    trainer = followed()
    return trainer if trainer and trainer.state.status == "running" else None


def _world_size() -> int:
    if not _followed:  # The parts are in a loop of the user's own.
        return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
    trainer = next(filter(None, map(_running, reversed(_followed))), None)
    return trainer.world_size if trainer else 1


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        return rows.chunk(_world_size())[dist.get_rank()].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Gather.apply(gradient)


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        rows = rows.contiguous()
        shares = [torch.empty_like(rows) for _ in range(_world_size())]
        dist.all_gather(shares, rows)
        return torch.cat(shares)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Share.apply(gradient)


def across_ranks(network: Network) -> Network:
    """`network`, with the work split over the ranks. It must treat each image on its own."""
    if _world_size() == 1:
        return network

    def split(images: Tensor) -> Tensor:
        padding = images.new_zeros(-len(images) % _world_size(), *images.shape[1:])
        logits = _Gather.apply(network(_Share.apply(torch.cat([images, padding]))))
        return logits[: len(images)]

    return split


def sum_over_ranks(partial: Tensor) -> Tensor:
    if _world_size() > 1:
        dist.all_reduce(partial)
    return partial


def mean_over_ranks(own: Tensor) -> Tensor:
    return sum_over_ranks(own).div_(_world_size())


def own_share(rows: Tensor) -> Tensor:
    return rows if _world_size() == 1 else rows.tensor_split(_world_size())[dist.get_rank()]


def average_batch_norm(network: nn.Module) -> None:
    """DDP leaves BatchNorm's statistics different on each rank."""
    if _world_size() > 1:
        for name, buffer in network.named_buffers():
            if name.endswith(("running_mean", "running_var")):
                mean_over_ranks(buffer)


def from_first_rank(value: Tensor) -> Tensor:
    """Rank 0's copy, since GPU kernels may round differently from one run to the next."""
    if _world_size() > 1:
        value = value.contiguous()
        dist.broadcast(value, 0)
    return value
