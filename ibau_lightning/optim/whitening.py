"""An optimizer that changes what a network does on triggers and little else.

Each layer's gradient is multiplied by the inverse second moment of that layer's inputs on clean
images. Steps then go mostly along directions that clean images leave unused, which is where a
backdoor lives. For a convolution the moment is approximated as channels ⊗ kernel positions.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.optim.stepwise import PerWeightOptimizer
from ibau_lightning.ranks import from_first_rank

_SAMPLES = 1024
_SQUARE_DECAY = 0.99
_SMALLEST_SCALE = 0.01


class WhitenedMomentum(PerWeightOptimizer):
    """Momentum in the metric of clean activations, with steps relative to each weight's size.

    Parameters that `calibrate` has not reached, such as biases, take Adam steps scaled by their
    root mean square. One rate therefore suits networks whose weights differ in scale.

    Args:
        params: What to optimize.
        lr: The share by which one step changes a layer's output on clean images.
        momentum: Decay of the running mean of the gradient.
        damping: Added to the second moment, as a share of its mean eigenvalue.
    """

    def __init__(
        self, params: Iterable, lr: float = 0.0024, momentum: float = 0.8, damping: float = 0.2
    ) -> None:
        require_positive(lr=lr, damping=damping)
        require_fraction(momentum=momentum)
        super().__init__(params, {"lr": lr, "momentum": momentum, "damping": damping})

    @torch.no_grad()
    def calibrate(
        self, model: nn.Module, run: Callable[[], Any], generator: torch.Generator
    ) -> None:
        """Measure the inputs of the layers of `model` while `run` passes clean images through."""
        damping = {p: group["damping"] for group in self.param_groups for p in group["params"]}

        def measure(layer: Any, inputs: tuple[Tensor, ...]) -> None:
            if inputs and layer.weight in damping:
                samples = _input_samples(layer, inputs[0].to(layer.weight.dtype), generator)
                factors = [_factor(rows, damping[layer.weight]) for rows in samples]
                self.state[layer.weight]["bases"] = [basis for basis, _ in factors]
                self.state[layer.weight]["gains"] = [gains for _, gains in factors]

        layers = [layer for layer in model.modules() if _can_whiten(layer)]
        hooks = [layer.register_forward_pre_hook(measure) for layer in layers]
        try:
            run()
        finally:
            for hook in hooks:
                hook.remove()

    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        weight.sub_(self._direction(weight, gradient, group["momentum"]), alpha=group["lr"])

    def _direction(self, weight: Tensor, gradient: Tensor, momentum: float) -> Tensor:
        state = self.state[weight]
        if "mean" not in state:
            state.update(mean=torch.zeros_like(weight), count=0)
            if "bases" in state:
                state["scale"] = (weight * _metric(weight, state, power=1)).sum().sqrt()
            else:
                state["scale"] = weight.square().mean().sqrt().clamp(min=_SMALLEST_SCALE)
                state["square"] = torch.zeros_like(weight)
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - momentum)
        if "bases" in state:
            whitened = _metric(mean, state, power=-1)
            length = (whitened * mean).sum()
            return whitened * torch.where(length > 0, state["scale"] * length.rsqrt(), 0)
        square = state["square"].lerp_(gradient.square(), 1 - _SQUARE_DECAY)
        spread = (square / (1 - _SQUARE_DECAY ** state["count"])).sqrt() + 1e-8
        return mean / spread * state["scale"] / max(1 - momentum ** state["count"], 1e-8)


def _can_whiten(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)


def _input_samples(layer: Any, inputs: Tensor, generator: torch.Generator) -> list[Tensor]:
    """For each input axis of the weight, rows that sample what the layer sees along it."""

    def sample(values: Tensor, leading: int) -> Tensor:
        shape = values.shape[:leading]
        chosen = torch.arange(math.prod(shape), device=values.device)
        if len(chosen) > _SAMPLES:
            chosen = torch.randint(
                len(chosen), (_SAMPLES,), generator=generator, device=chosen.device
            )
        return values[torch.unravel_index(chosen, shape)].flatten(1)

    if isinstance(layer, nn.Linear):
        return [sample(inputs.reshape(-1, inputs.shape[-1]), 1)]
    samples = [sample(inputs.permute(0, 2, 3, 1), 3)]
    height, width = layer.kernel_size
    if height * width > 1 and height <= inputs.shape[2] and width <= inputs.shape[3]:
        samples.append(sample(inputs.unfold(2, height, 1).unfold(3, width, 1), 4))
    return samples


def _factor(rows: Tensor, damping: float) -> tuple[Tensor, Tensor]:
    """The damped second moment of `rows`, up to scale, as I + basisᵀ diag(gains − 1) basis."""
    _, singular, basis = torch.linalg.svd(rows.cpu(), full_matrices=False)
    gains = 1 + singular.square() / (damping * singular.square().mean()).clamp(min=1e-20)
    return from_first_rank(basis.to(rows.device)), from_first_rank(gains.to(rows.device))


def _metric(tensor: Tensor, state: dict[str, Any], power: int) -> Tensor:
    """`tensor`, shaped like a weight, times the moment or its inverse."""
    result = tensor.reshape(*tensor.shape[:2], -1)
    for axis, (basis, gains) in enumerate(zip(state["bases"], state["gains"], strict=True), 1):
        rows = result.movedim(axis, -1)
        result = (rows + (rows @ basis.T * (gains**power - 1)) @ basis).movedim(-1, axis)
    return result.reshape(tensor.shape)
