"""Muon for convolutional networks. `torch.optim.Muon` takes only matrices."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ibau_lightning.errors import require_fraction, require_positive

# The quintic of Jordan et al. (2024), which drives singular values toward one.
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class ConvMuon(Optimizer):
    """Orthogonalised momentum for convolution kernels, and Adam for all other parameters.

    Args:
        params: What to optimize.
        lr: Adam's rate. A kernel moves by `kernel_gain`·`lr` of its own norm in a step.
        kernel_gain: See `lr`.
        momentum: Decay of the running mean of the gradient.

    Raises:
        InputError: If a setting is out of its range.
    """

    def __init__(
        self, params: Iterable, lr: float = 0.002, kernel_gain: float = 25.0, momentum: float = 0.8
    ) -> None:
        require_positive(lr=lr, kernel_gain=kernel_gain)
        require_fraction(momentum=momentum)
        super().__init__(params, {"lr": lr, "kernel_gain": kernel_gain, "momentum": momentum})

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
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight, weight.grad, group)
        return loss

    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[weight]
        if not state:
            state.update(mean=torch.zeros_like(weight), norm=weight.norm(), count=0)
            state["square"] = torch.zeros_like(weight) if weight.ndim != 4 else None
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - group["momentum"])
        if weight.ndim == 4:
            update = _orthogonalised(gradient.lerp(mean, group["momentum"]).flatten(1))
            length = group["lr"] * group["kernel_gain"] * state["norm"]
            weight.sub_(update.view(weight.shape) * length / update.norm().clamp(min=1e-12))
            # Held at its first norm, or growth would quietly lower the rate.
            weight.mul_(state["norm"] / weight.norm().clamp(min=1e-12))
        else:
            square = state["square"].lerp_(gradient.square(), 0.01) / (1 - 0.99 ** state["count"])
            weight.addcdiv_(mean, square.sqrt() + 1e-8, value=-group["lr"])


def _orthogonalised(matrix: Tensor) -> Tensor:
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    for _ in range(3):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix
