"""Momentum with K-FAC preconditioning, which changes what a network does on triggers above all.

Each layer's gradient is multiplied on one side by the inverse second moment of the layer's inputs
on clean images, and on the other by that of the gradients at its outputs: a Kronecker-factored
natural gradient. Steps then go mostly where they change no clean prediction, which is where a
backdoor lives. For a convolution the inputs' moment is approximated as channels ⊗ kernel positions.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ibau_lightning._compat.arguments import warn_of_drift
from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.models.backends import full_float32
from ibau_lightning.optim.batched import BatchedAdam, BatchedKFAC
from ibau_lightning.optim.kronecker import estimate_factors, input_samples, output_samples
from ibau_lightning.ranks import world_size

# Gradients are heavy-tailed, so their moment is known less well than the inputs'.
_OUTPUT_DAMPING = 3.0
# A few confident predictions would leave most classes with no gradient at all.
_TEMPERATURE = 2.0
_LARGEST_LAYER_SCALE = 3.0


class WhitenedMomentum(Optimizer):
    """Momentum with K-FAC preconditioning, and steps relative to each weight's size.

    Parameters that `calibrate` has not reached, such as biases, take Adam steps scaled by their
    root mean square. One learning rate therefore suits networks whose weights differ in scale.

    On several ranks, each calibrates and preconditions a share of the layers. All ranks must
    therefore call `calibrate` and `step` together, with the same gradients.

    Args:
        params: What to optimize.
        lr: The length of a step in the K-FAC metric, as a share of the layer's weights.
        momentum: Decay of the running mean of the gradient.
        damping: Added to the inputs' second moment, as a share of its mean eigenvalue.
        drift: Deprecated, and without effect.
        tilt: A layer's learning rate grows with this power of the number of positions at which it
            is applied to an image. A layer with few positions overfits the clean images sooner.

    Attributes:
        pace: The share of `lr` that steps take. `IBAUModule` lowers it to keep its accuracy budget.

    Raises:
        InputError: If a setting is out of its range.

    Example:
        >>> model, images = nn.Linear(4, 3), torch.rand(8, 4)
        >>> optimizer = WhitenedMomentum(model.parameters())
        >>> optimizer.calibrate(model, lambda: model(images), torch.Generator())
        >>> model(images).logsumexp(1).sum().backward()
        >>> optimizer.step()
    """

    pace = 1.0
    _batches: list[list[BatchedAdam | BatchedKFAC]]
    _batched_for: tuple[int, list[Any]]

    def __init__(
        self,
        params: Iterable,
        lr: float = 0.003,
        momentum: float = 0.8,
        damping: float = 0.016,
        drift: float | None = None,
        tilt: float = 0.0,
    ) -> None:
        require_positive(lr=lr, damping=damping)
        if drift is not None:
            warn_of_drift()
        require_fraction(momentum=momentum)
        super().__init__(params, {"lr": lr, "momentum": momentum, "damping": damping})
        self._tilt = tilt
        self._forget_batches()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_tilt": self._tilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # `load_state_dict` ends here too.
        self._forget_batches()

    @property
    def calibrated(self) -> bool:
        """Whether `calibrate` has run, here or before the checkpoint that was loaded."""
        return "calibrated" in self._shared

    @property
    def _shared(self) -> dict[str, Any]:
        """Kept with the first weight, so that checkpoints and devices need no special care."""
        return self.state[self.param_groups[0]["params"][0]]

    def observe(self, drift: Tensor) -> None:
        """Deprecated, and without effect."""
        warn_of_drift()

    @full_float32()
    def calibrate(
        self, model: nn.Module, run: Callable[[], Any], generator: torch.Generator
    ) -> None:
        """Estimate the Kronecker factors, and start the momentum anew.

        Args:
            model: The network whose linear and convolutional layers are measured.
            run: Passes clean images through `model`. The factors on the outputs' side are
                estimated only if it returns the logits.
            generator: Chooses the samples. It must be on the network's device.
        """
        damping = {p: group["damping"] for group in self.param_groups for p in group["params"]}
        inputs, outputs = _sample_layers(model, run, damping, generator)
        self.state.clear()
        self._forget_batches()
        self._shared["calibrated"] = True

        samples = [(rows, damping[weight]) for weight in inputs for rows in inputs[weight]]
        samples += [(rows, _OUTPUT_DAMPING * damping[weight]) for weight, rows, _ in outputs]
        factors = iter(estimate_factors(samples))
        for weight, axes in inputs.items():
            bases, gains = zip(*(next(factors) for _ in axes), strict=True)
            self.state[weight].update(bases=list(bases), gains=list(gains))
        positions = torch.tensor([count for _, _, count in outputs]).log()
        rates = (self._tilt * (positions - positions.mean())).exp()
        rates = rates.clamp(1 / _LARGEST_LAYER_SCALE, _LARGEST_LAYER_SCALE)
        for (weight, _, _), factor, rate in zip(outputs, factors, rates.tolist(), strict=True):
            self.state[weight].update(output=list(factor), rate=rate)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Update every parameter that has a gradient.

        Args:
            closure: Computes the loss and its gradients first.

        Returns:
            What `closure` returned.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        with full_float32():
            if not self._batches_are_current():
                self._batches = [self._batch(group["params"]) for group in self.param_groups]
                self._batched_for = world_size(), self._active()
            for group, batches in zip(self.param_groups, self._batches, strict=True):
                for batch in batches:
                    batch.step(group["lr"] * self.pace, group["momentum"])
        return loss

    def _forget_batches(self) -> None:
        self._batches, self._batched_for = [], (0, [])

    def _active(self) -> list[Any]:
        """The groups, the weights that have a gradient, and their running means."""
        weights = [w for group in self.param_groups for w in group["params"] if w.grad is not None]
        return [*self.param_groups, *weights, *(self.state[w].get("mean") for w in weights)]

    def _batches_are_current(self) -> bool:
        """Not after a weight was frozen, say, or the state was moved to another device."""
        ranks, active = self._batched_for
        return ranks == world_size() and [*map(id, active)] == [*map(id, self._active())]

    def _batch(self, weights: Iterable[Tensor]) -> list[BatchedAdam | BatchedKFAC]:
        alike = defaultdict(list)
        for weight in weights:
            if weight.grad is not None:
                state = self.state[weight]
                kind = BatchedKFAC if "bases" in state else BatchedAdam
                alike[kind, weight.device, weight.dtype, state.get("count", 0)].append(weight)
        return [kind(members, self.state) for (kind, *_), members in alike.items()]


def _sample_layers(
    model: nn.Module,
    run: Callable[[], Any],
    weights: Mapping[Tensor, float],
    generator: torch.Generator,
) -> tuple[dict[Tensor, list[Tensor]], list[tuple[Tensor, Tensor, float]]]:
    """Samples of each weight's inputs; and of its outputs' gradients, with their positions."""
    inputs: dict[Tensor, list[Tensor]] = {}
    outputs: dict[Any, Tensor] = {}

    def measure(layer: Any, given: tuple[Tensor, ...], output: Tensor) -> Tensor:
        if not given or layer.weight not in weights:
            return output
        seen = given[0].detach().to(layer.weight.dtype)
        inputs[layer.weight], outputs[layer] = input_samples(layer, seen, generator), output
        return output.clone()  # The next layer may work in place.

    with ExitStack() as hooks, torch.enable_grad():
        for layer in filter(_has_factors, model.modules()):
            hooks.enter_context(layer.register_forward_hook(measure))
        logits = run()
        if not (outputs and isinstance(logits, Tensor) and logits.requires_grad):
            return inputs, []
        gradients = torch.autograd.grad(
            logits, [*outputs.values()], _fisher_noise(logits, generator), materialize_grads=True
        )
    return inputs, [
        (
            layer.weight,
            output_samples(layer, gradient.to(layer.weight.dtype), generator),
            gradient.numel() / len(layer.weight),
        )
        for layer, gradient in zip(outputs, gradients, strict=True)
    ]


def _has_factors(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)


def _fisher_noise(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Gradients for the logits whose second moment is the Fisher information of the predictions."""
    chances = (logits.detach() / _TEMPERATURE).softmax(-1)
    noise = torch.empty_like(chances).normal_(generator=generator) * chances.sqrt()
    return noise - chances * noise.sum(-1, keepdim=True)
