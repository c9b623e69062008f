"""The two updates of `WhitenedMomentum`, each applied to many parameters in a few operators.

The optimizer's state stays one dictionary for each parameter, which is what checkpoints hold. The
classes here move its running means into flat buffers, and leave views of those in the state.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ibau_lightning.optim.kronecker import KroneckerProduct, factors_in
from ibau_lightning.ranks import divide_work, is_distributed, own_rank, sum_over_ranks, world_size

States = Mapping[Tensor, dict[str, Any]]

_SQUARE_DECAY = 0.99
_SMALLEST_SCALE = 0.01
# The curvature holds for small changes. So a step's Euclidean length is at most this many times the
# rate, or layers would come to excite directions that the next layers took for unused.
_LONGEST = 16.0
# In weights. A larger stack keeps a GPU no busier, and needs more memory.
_LARGEST_STACK = 2**21


class BatchedAdam:
    """Adam, with each parameter's steps scaled by its first root mean square."""

    def __init__(self, weights: Sequence[Tensor], states: States) -> None:
        self._weights, self._states = list(weights), [states[weight] for weight in weights]
        for weight, state in zip(weights, self._states, strict=True):
            if "mean" not in state:
                scale = weight.square().mean().sqrt().clamp(min=_SMALLEST_SCALE)
                zeros = torch.zeros_like(weight)
                state.update(mean=zeros, square=zeros, scale=scale, count=0)
        self._means, self._squares = _join(self._states, "mean"), _join(self._states, "square")
        self._scales = torch.cat([s["scale"].expand(s["mean"].numel()) for s in self._states])
        self._steps = torch.empty_like(self._means)
        self._each_step = _views(self._steps, weights)

    def step(self, lr: float, momentum: float) -> None:
        for state in self._states:
            state["count"] += 1
        count, steps = self._states[0]["count"], self._steps
        torch._foreach_copy_(self._each_step, _gradients(self._weights))
        self._means.lerp_(steps, 1 - momentum)
        self._squares.lerp_(steps.square_(), 1 - _SQUARE_DECAY)
        spread = (self._squares / (1 - _SQUARE_DECAY**count)).sqrt_().add_(1e-8)
        torch.div(self._means, spread, out=steps).mul_(self._scales)
        alpha = lr / max(1 - momentum**count, 1e-8)
        torch._foreach_sub_(self._weights, self._each_step, alpha=alpha)


class _Stack(NamedTuple):
    """Layers of one shape. `means` and `steps` have a row for each."""

    inverse: KroneckerProduct
    means: Tensor
    steps: Tensor


class BatchedKFAC:
    """Momentum times the inverse Kronecker factors, at a length relative to the layer's weights.

    Layers of one shape are stacked. Each stack is preconditioned on one rank, which sends the
    steps to the others.
    """

    def __init__(self, weights: Sequence[Tensor], states: States) -> None:
        for weight in weights:
            if "mean" not in (state := states[weight]):
                flat = weight.reshape(1, -1)
                curved = KroneckerProduct(weight.shape, [factors_in(state)], power=1)(flat)
                scale = (flat * curved).sum().sqrt()
                state.update(mean=torch.zeros_like(weight), scale=scale, count=0)
        stacks = _stacks_of(weights, states)
        self._weights = [weight for stack in stacks for weight in stack]
        self._states = [states[weight] for weight in self._weights]
        means = _join(self._states, "mean")
        self._steps = torch.zeros_like(means)
        self._each_step = _views(self._steps, self._weights)

        sizes = [len(stack) * stack[0].numel() for stack in stacks]
        owners = divide_work([len(stack) * _cost(stack[0], states) for stack in stacks])
        self._own_stacks: list[_Stack] = []
        self._own_weights: list[Tensor] = []
        parts = zip(stacks, owners, means.split(sizes), self._steps.split(sizes), strict=True)
        for stack, owner, *buffers in parts:
            if owner == own_rank():
                factors = [factors_in(states[weight]) for weight in stack]
                inverse = KroneckerProduct(stack[0].shape, factors, power=-1)
                self._own_stacks.append(_Stack(inverse, *(b.view(len(stack), -1) for b in buffers)))
                self._own_weights += stack
        if own := [states[weight] for weight in self._own_weights]:
            self._scales = torch.stack([state["scale"] for state in own])
            self._rates = means.new_tensor([state.get("rate", 1) for state in own])

    def step(self, lr: float, momentum: float) -> None:
        for state in self._states:
            state["count"] += 1
        means = [state["mean"] for state in self._states]
        torch._foreach_lerp_(means, _gradients(self._weights), 1 - momentum)
        if is_distributed():
            self._steps.zero_()
        if self._own_stacks:
            self._precondition()
        sum_over_ranks(self._steps)
        torch._foreach_sub_(self._weights, self._each_step, alpha=lr)

    def _precondition(self) -> None:
        """Write the steps of this rank's stacks, for a rate of one."""
        squares, norms = [], []
        for inverse, means, steps in self._own_stacks:
            steps.copy_(inverse(means))
            squares.append((steps * means).sum(1))
            norms.append(steps.norm(dim=1))
        square = torch.cat(squares)
        longest = _LONGEST * torch.stack(torch._foreach_norm(self._own_weights)) / torch.cat(norms)
        stretch = (self._scales * square.rsqrt()).minimum(longest) * self._rates
        stretches = stretch.where(square > 0, 0)[:, None].split([len(each) for each in norms])
        for stack, each in zip(self._own_stacks, stretches, strict=True):
            stack.steps.mul_(each)


def _stacks_of(weights: Sequence[Tensor], states: States) -> list[list[Tensor]]:
    """Weights that have the same shape and factors of the same shapes, in stacks."""
    alike = defaultdict(list)
    for weight in weights:
        ranks = (factor and len(factor.basis) for factor in factors_in(states[weight]))
        alike[weight.shape, *ranks].append(weight)
    largest = _LARGEST_STACK
    if is_distributed():  # Small enough to be divided evenly.
        largest = min(largest, sum(weight.numel() for weight in weights) // (2 * world_size()))
    stacks = []
    for group in alike.values():
        height = max(1, largest // group[0].numel())
        stacks += [group[start : start + height] for start in range(0, len(group), height)]
    return stacks


def _cost(weight: Tensor, states: States) -> int:
    """The multiplications that precondition one weight."""
    shapes = [factor.basis.shape for factor in factors_in(states[weight]) if factor]
    return weight.numel() * sum(min(2 * rank, size) for rank, size in shapes)


def _join(states: Sequence[dict[str, Any]], key: str) -> Tensor:
    """One flat buffer for the tensors under `key`, which become views of it."""
    tensors = [state[key] for state in states]
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    for state, view in zip(states, _views(flat, tensors), strict=True):
        state[key] = view
    return flat


def _views(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def _gradients(weights: Sequence[Tensor]) -> list[Tensor]:
    return [weight.grad for weight in weights if weight.grad is not None]
