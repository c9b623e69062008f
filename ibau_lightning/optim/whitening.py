"""An optimizer that changes what a network does on triggers and little else.

Each layer's gradient is multiplied on one side by the inverse second moment of the layer's inputs
on clean images, and on the other by that of the gradients at its outputs: a Kronecker-factored
natural gradient. Steps then go mostly where they change no clean answer, which is where a backdoor
lives. For a convolution the inputs' moment is approximated as channels ⊗ kernel positions.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.optim.stepwise import PerWeightOptimizer
from ibau_lightning.ranks import from_first_rank

_SAMPLES = 1024
_SQUARE_DECAY = 0.99
_SMALLEST_SCALE = 0.01
# Gradients are heavy-tailed, so their moment is known less well than the inputs'.
_OUTPUT_DAMPING = 3.0
# A few confident answers would leave most classes with no gradient at all.
_TEMPERATURE = 2.0
# Steps begin at the first share of the rate, and under the second would leave most backdoors in
# place. Only while the drift is several times what is allowed do they go lower.
_FIRST_PACE = 0.33
_SLOWEST = 0.25
_FAR_TOO_MUCH = 4.0
_LOWEST_FLOOR = 0.05
# What one step may do to that share. It rises slowly, since drift shows late and mends slowly.
_PACE_CHANGE = (0.85, 1.09)
_MOST_TILTED = 3.0
# The metric holds for small changes. So a step's plain length is at most this many times the rate,
# or layers would come to excite what the next ones took for unused.
_LONGEST = 16.0


class WhitenedMomentum(PerWeightOptimizer):
    """Momentum in the metric of clean images, with steps relative to each weight's size.

    Parameters that `calibrate` has not reached, such as biases, take Adam steps scaled by their
    root mean square. One rate therefore suits networks whose weights differ in scale.

    Args:
        params: What to optimize.
        lr: The length of a step in that metric, as a share of the layer's weights.
        momentum: Decay of the running mean of the gradient.
        damping: Added to the inputs' second moment, as a share of its mean eigenvalue.
        drift: Steps begin short, and grow toward `lr` while the answers to clean images stay
            within this of the original's, in nats. Networks differ tenfold in how far one step
            moves them. Null for steps of one length.
        tilt: A layer's rate grows with this power of the places in an image where it is applied.
            One that sees few learns the clean images by heart, and forgets the rest.
    """

    def __init__(
        self,
        params: Iterable,
        lr: float = 0.003,
        momentum: float = 0.8,
        damping: float = 0.016,
        drift: float | None = 0.1,
        tilt: float = 0.0,
    ) -> None:
        require_positive(lr=lr, damping=damping, drift=drift or 1)
        require_fraction(momentum=momentum)
        super().__init__(params, {"lr": lr, "momentum": momentum, "damping": damping})
        self._allowed_drift, self._tilt = drift, tilt

    @property
    def calibrated(self) -> bool:
        return "calibrated" in self._shared

    @property
    def pace(self) -> Tensor | float:
        """The share of the rate that the drift allows."""
        return self._shared.get("pace", 1.0)

    @property
    def _shared(self) -> dict[str, Any]:
        """Kept with the first weight, so that checkpoints and devices need no special care."""
        return self.state[self.param_groups[0]["params"][0]]

    def observe(self, drift: Tensor) -> None:
        """Take note of the divergence from the original's answers on the latest clean batch."""
        if not self._allowed_drift:
            return
        shared, excess = self._shared, drift.nan_to_num(0).clamp(min=1e-9) / self._allowed_drift
        sinking = torch.where(excess > _FAR_TOO_MUCH, _PACE_CHANGE[0], 1)
        shared["floor"] = (shared.get("floor", _SLOWEST) * sinking).clamp(min=_LOWEST_FLOOR)
        pace = shared.get("pace", _FIRST_PACE) * (excess**-0.25).clamp(*_PACE_CHANGE)
        shared["pace"] = pace.maximum(shared["floor"]).clamp(max=1)

    def calibrate(
        self, model: nn.Module, run: Callable[[], Any], generator: torch.Generator
    ) -> None:
        """Measure the layers of `model` while `run` passes clean images through it.

        The outputs' side is measured only if `run` returns the logits.
        """
        damping = {p: group["damping"] for group in self.param_groups for p in group["params"]}
        taps: dict[Any, Tensor] = {}
        self.state.clear()
        self._shared["calibrated"] = True

        def measure(layer: Any, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
            if not inputs or layer.weight not in damping:
                return output
            samples = _input_samples(layer, inputs[0].detach().to(layer.weight.dtype), generator)
            factors = [_factor(rows, damping[layer.weight]) for rows in samples]
            self.state[layer.weight]["bases"] = [basis for basis, _ in factors]
            self.state[layer.weight]["gains"] = [gains for _, gains in factors]
            taps[layer] = output
            return output.clone()  # The next layer may work in place.

        with ExitStack() as hooks, torch.enable_grad():
            for layer in filter(_can_whiten, model.modules()):
                hooks.enter_context(layer.register_forward_hook(measure))
            logits = run()
            if not (taps and isinstance(logits, Tensor) and logits.requires_grad):
                return
            slopes = torch.autograd.grad(
                logits, [*taps.values()], _fisher_noise(logits, generator), materialize_grads=True
            )
        places = torch.tensor(
            [out.numel() / len(layer.weight) for layer, out in taps.items()]
        ).log()
        rates = (self._tilt * (places - places.mean())).exp().clamp(1 / _MOST_TILTED, _MOST_TILTED)
        for layer, slope, rate in zip(taps, slopes, rates.tolist(), strict=True):
            self.state[layer.weight]["rate"] = rate
            slope = slope.to(layer.weight.dtype).nan_to_num(0, 0, 0)
            rows = _rows(slope if isinstance(layer, nn.Linear) else slope.movedim(1, -1), generator)
            factor = _factor(rows, _OUTPUT_DAMPING * damping[layer.weight])
            self.state[layer.weight]["output"] = list(factor)

    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        direction = self._direction(weight, gradient, group["momentum"])
        weight.sub_(direction * self.pace, alpha=group["lr"] * self.state[weight].get("rate", 1))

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
            stretch = (state["scale"] * length.rsqrt()).minimum(
                _LONGEST * weight.norm() / whitened.norm()
            )
            return whitened * torch.where(length > 0, stretch, 0)
        square = state["square"].lerp_(gradient.square(), 1 - _SQUARE_DECAY)
        spread = (square / (1 - _SQUARE_DECAY ** state["count"])).sqrt() + 1e-8
        return mean / spread * state["scale"] / max(1 - momentum ** state["count"], 1e-8)


def _can_whiten(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)


def _fisher_noise(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Gradients for the logits whose second moment is the Fisher information of the answers."""
    chances = (logits.detach() / _TEMPERATURE).softmax(-1)
    noise = torch.empty_like(chances).normal_(generator=generator) * chances.sqrt()
    return noise - chances * noise.sum(-1, keepdim=True)


def _input_samples(layer: Any, inputs: Tensor, generator: torch.Generator) -> list[Tensor]:
    """For each input axis of the weight, rows that sample what the layer sees along it."""
    if isinstance(layer, nn.Linear):
        return [_rows(inputs, generator)]
    samples = [_rows(inputs.movedim(1, -1), generator)]
    height, width = layer.kernel_size
    if height * width > 1 and height <= inputs.shape[2] and width <= inputs.shape[3]:
        samples.append(_rows(inputs.unfold(2, height, 1).unfold(3, width, 1), generator, axes=2))
    return samples


def _rows(values: Tensor, generator: torch.Generator, axes: int = 1) -> Tensor:
    """A sample of the vectors along the last `axes`."""
    shape = values.shape[:-axes]
    chosen = torch.arange(math.prod(shape), device=values.device)
    if len(chosen) > _SAMPLES:
        chosen = torch.randint(len(chosen), (_SAMPLES,), generator=generator, device=chosen.device)
    return values[torch.unravel_index(chosen, shape)].flatten(1)


def _factor(rows: Tensor, damping: float) -> tuple[Tensor, Tensor]:
    """The damped second moment of `rows`, up to scale, as I + basisᵀ diag(gains − 1) basis."""
    scaled = rows.cpu() / rows.abs().max().cpu().clamp(min=1e-30)
    if len(scaled) < scaled.shape[1]:
        _, singular, basis = torch.linalg.svd(scaled, full_matrices=False)
        variances = singular.square()
    else:  # The same, several times faster.
        variances, vectors = torch.linalg.eigh(scaled.T @ scaled)
        variances, basis = variances.clamp(min=0), vectors.T
    gains = 1 + variances / (damping * variances.mean()).clamp(min=1e-20)
    return from_first_rank(basis.to(rows.device)), from_first_rank(gains.to(rows.device))


def _metric(tensor: Tensor, state: dict[str, Any], power: int) -> Tensor:
    """`tensor`, shaped like a weight, times the moments or their inverses."""
    result = tensor.reshape(*tensor.shape[:2], -1)
    factors = dict(enumerate(zip(state["bases"], state["gains"], strict=True), 1))
    if "output" in state:
        factors[0] = state["output"]
    for axis, (basis, gains) in factors.items():
        rows = result.movedim(axis, -1)
        along = rows @ basis.T
        if len(basis) == rows.shape[-1]:  # Whole, so nothing has to cancel.
            rows = (along * gains**power) @ basis
        else:
            rows = rows + (along * (gains**power - 1)) @ basis
        result = rows.movedim(-1, axis)
    return result.reshape(tensor.shape)
