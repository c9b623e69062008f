"""Runs one batch across all processes, so that the minimax is written as if there were one.

DDP does not reduce what `autograd.grad` returns. Instead every rank holds the whole batch, takes
its share through the network, and gathers the logits. Sharing and gathering are each other's
derivative, so gradients and Hessian products in δ come out whole on every rank. Only gradients
in the weights are partial, and need `sum_over_ranks`.

That needs the same batch on every rank, which one seed does not give: the random stream of CUDA
depends on the model of GPU. So inside `in_lockstep` all ranks use the first rank's draws.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

if TYPE_CHECKING:
    from lightning import Trainer

Network = Callable[[Tensor], Tensor]

# Relative to the norm. Unlike devices differ by rounding, and unlike batches by far more than this.
_LARGEST_DIFFERENCE = 0.01

_followed: list[weakref.ref["Trainer"]] = []
_lockstep = ContextVar[Literal["off", "on", "checked"]]("lockstep", default="off")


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
        return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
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


def across_ranks(network: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`network`, with the work split over the ranks.

    Its arguments and its result have a row for each image, and it must treat each row on its own.
    """
    if world_size() == 1:
        return network

    def split(*columns: Tensor) -> Tensor:
        if _lockstep.get() == "checked":
            require_agreement("batches", columns[0])
        count, shares = len(columns[0]), []
        for rows in columns:
            padding = rows.new_zeros(-count % world_size(), *rows.shape[1:])
            shares.append(_Share.apply(torch.cat([rows, padding])))
        return _Gather.apply(network(*shares))[:count]

    return split


@contextmanager
def in_lockstep(device: torch.device, *, check: bool = False) -> Iterator[None]:
    """A block that all ranks run together, with the same random draws and the same choices.

    Every rank gets the first rank's result of each draw from a `generator=` on `device`, so all
    must make the same draws in the same order. `least_in_lockstep` lets them share a choice.

    Args:
        device: The device of this rank. Draws on the host of a GPU agree already.
        check: Also compare the ranks' batches in each pass of `across_ranks`, which waits for them.
    """
    if not is_distributed():
        yield
        return
    nested = _lockstep.get() != "off"
    token = _lockstep.set("checked" if check else "on")
    try:
        with nullcontext() if nested else _FirstRanksDraws(device):
            yield
    finally:
        _lockstep.reset(token)


class _FirstRanksDraws(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device_type = device.type

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if kwargs.get("generator") is not None and result.device.type == self._device_type:
            drawn = result.detach()  # In place, since a draw such as `normal_` fills its argument.
            drawn.copy_(from_first_rank(drawn))
        return result


def require_agreement(name: str, value: Tensor) -> Tensor:
    """The first rank's copy of `value`, after a check that every rank's is close to it.

    Raises:
        RuntimeError: On all ranks, if the copy on any of them differs by more than rounding.
    """
    if not is_distributed():
        return value
    own = value.detach()
    size = own.numel()
    # A collective on tensors of unequal sizes would abort or hang, so the sizes go first.
    agrees = _least(size, own.device) == -_least(-size, own.device)
    if agrees:
        first = from_first_rank(own.clone())
        left, right = (each.float().nan_to_num(0, 0, 0) for each in (own, first))
        differs = (left - right).norm() > _LARGEST_DIFFERENCE * right.norm()
        agrees = bool(_least(int(not differs), own.device))
    if not agrees:
        raise RuntimeError(
            f"The ranks hold different {name}, so the run was stopped. Give every rank the same "
            "settings, and let a search or loss of your own draw only from `problem.generator`."
        )
    return first


@torch.no_grad()
def align_weights(weights: Sequence[Tensor]) -> None:
    """Check that the ranks' weights agree, and remove what rounding has put between them."""
    if is_distributed():
        first = require_agreement("weights", torch.cat([weight.flatten() for weight in weights]))
        for weight, part in zip(weights, first.split([w.numel() for w in weights]), strict=True):
            weight.copy_(part.view(weight.shape))


def least_in_lockstep(own: int, device: torch.device) -> int:
    """The smallest of the ranks' numbers. Outside `in_lockstep` a rank may be alone: its own."""
    return own if _lockstep.get() == "off" else _least(own, device)


def all_in_lockstep(holds: bool, device: torch.device) -> bool:
    """Whether something holds on all ranks; outside `in_lockstep`, on this one."""
    return bool(least_in_lockstep(int(holds), device))


def _least(own: int, device: torch.device) -> int:
    least = torch.tensor(own, device=device)  # NCCL takes no tensor from the host.
    dist.all_reduce(least, dist.ReduceOp.MIN)
    return int(least)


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


def object_from_first_rank(value: Any) -> Any:
    """The same for anything that can be pickled. Its tensors must be on the CPU."""
    objects = [value]
    if is_distributed():
        dist.broadcast_object_list(objects, 0)
    return objects[0]
