"""The implicit hypergradient: lines 6 and 7 of Algorithm 1.

Let δ(θ) minimise an inner loss G(δ, θ), such as −H + λ‖δ‖², and let F(δ, θ) be the outer loss.
By the implicit function theorem, ∇δ = −(∇₁²G)⁻¹ ∇₁₂²G, so that

    ∇ψ = ∇₂F + (∇δ)ᵀ ∇₁F = ∇₂F − (∇₁₂²G)ᵀ v,   where (∇₁²G) v = ∇₁F.

Only the value of δ is needed, never the steps that led to it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import hardsigmoid, max_pool2d, max_pool2d_with_indices
from torch.overrides import TorchFunctionMode

from ibau_lightning.minimax.solvers import FixedPoint, Solver

Loss = Callable[[Tensor], Tensor]


class Hypergradient(NamedTuple):
    """The outer loss, and both terms of ∇ψ with all parameters joined into one vector.

    Attributes:
        delta_gradient: ∇₁F, which the same backward pass gives at no extra cost.
    """

    loss: Tensor
    direct: Tensor
    indirect: Tensor
    delta_gradient: Tensor


def hypergradient(
    outer: Loss, inner: Loss, delta: Tensor, parameters: Sequence[Tensor], solver: Solver | None
) -> Hypergradient:
    """∇ψ at `delta`. Without a solver the indirect term is zero, as in adversarial training."""
    delta = delta.detach().requires_grad_()
    loss = outer(delta)
    outer_gradient, *direct_parts = _grad(loss, [delta, *parameters])
    direct = _joined(direct_parts)
    if solver is None:
        return Hypergradient(loss.detach(), direct, torch.zeros_like(direct), outer_gradient)

    # Fused attention kernels have no second derivative.
    with sdpa_kernel(SDPBackend.MATH), _TwiceDifferentiableOps():
        inner_loss = inner(delta)
    (inner_gradient,) = _grad(inner_loss, [delta], create_graph=True)
    v = solver(lambda u: _grad(inner_gradient, [delta], u, retain_graph=True)[0], outer_gradient)
    indirect = _joined(_grad(inner_gradient, parameters, -v))
    return Hypergradient(loss.detach(), direct, indirect, outer_gradient)


def second_derivative_error(
    network: Loss, pixels: Tensor, parameters: Sequence[Tensor]
) -> RuntimeError | None:
    """What stops the indirect term on this network and device, if anything does."""

    def loss(images: Tensor) -> Tensor:
        return network(images).logsumexp(1).sum()

    try:
        hypergradient(lambda images: images.sum(), loss, pixels, parameters, FixedPoint(2))
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        return error
    return None


def joined_gradient(loss: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    return _joined(_grad(loss, parameters))


def parts_like(joined: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    parts = joined.split([parameter.numel() for parameter in parameters])
    return [part.view(like.shape) for part, like in zip(parts, parameters, strict=True)]


def assign_gradient(parameters: Sequence[Tensor], joined: Tensor) -> None:
    """Give each parameter its part of `joined`: a view, unless its layout or type is another."""
    for parameter, part in zip(parameters, parts_like(joined, parameters), strict=True):
        fits = parameter.stride() == part.stride() and parameter.dtype == part.dtype
        parameter.grad = part if fits else torch.empty_like(parameter).copy_(part)


def _grad(
    output: Tensor, inputs: Sequence[Tensor], vector: Tensor | None = None, **options: bool
) -> tuple[Tensor, ...]:
    return torch.autograd.grad(output, inputs, vector, materialize_grads=True, **options)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


class _TwiceDifferentiableOps(TorchFunctionMode):
    """Replaces what has no second derivative: hardsigmoid anywhere, and max_pool2d on MPS."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is hardsigmoid:
            return (args[0] / 6 + 0.5).clamp(0, 1)
        if func is max_pool2d:
            return max_pool2d_with_indices(*args, **(kwargs or {}) | {"return_indices": True})[0]
        return func(*args, **(kwargs or {}))
