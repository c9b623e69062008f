"""Kronecker factors of a layer's curvature: how they are estimated, and how they are applied.

A weight is read as (outputs, inputs, kernel positions), and has up to one factor for each axis.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ibau_lightning.ranks import divide_work, from_rank, own_rank

_SAMPLES = 1024


class Factor(NamedTuple):
    """A damped second moment, up to scale: I + basisᵀ diag(gains − 1) basis.

    Attributes:
        basis: Orthonormal rows. There are fewer rows than columns if there were few samples.
        gains: The eigenvalue of each row.
    """

    basis: Tensor
    gains: Tensor


def input_samples(layer: Any, inputs: Tensor, generator: torch.Generator) -> list[Tensor]:
    """For each input axis of the weight, rows that sample what the layer sees along it."""
    if isinstance(layer, nn.Linear):
        return [_rows(inputs, generator)]
    samples = [_rows(inputs.movedim(1, -1), generator)]
    height, width = layer.kernel_size
    if height * width > 1 and height <= inputs.shape[2] and width <= inputs.shape[3]:
        samples.append(_rows(inputs.unfold(2, height, 1).unfold(3, width, 1), generator, axes=2))
    return samples


def output_samples(layer: nn.Module, gradients: Tensor, generator: torch.Generator) -> Tensor:
    """Rows that sample the gradients at the layer's outputs."""
    gradients = gradients.nan_to_num(0, 0, 0)
    return _rows(gradients if isinstance(layer, nn.Linear) else gradients.movedim(1, -1), generator)


def estimate_factors(samples: Sequence[tuple[Tensor, float]]) -> list[Factor]:
    """The factor of each pair of rows and damping. Each is decomposed on one rank only."""
    owners = divide_work([rows.numel() * min(rows.shape) for rows, _ in samples])
    factors = [
        _decompose(rows, damping) if owner == own_rank() else _placeholder(rows)
        for (rows, damping), owner in zip(samples, owners, strict=True)
    ]
    return [
        Factor(from_rank(basis, owner), from_rank(gains, owner))
        for (basis, gains), owner in zip(factors, owners, strict=True)
    ]


def factors_in(state: Mapping[str, Any]) -> list[Factor | None]:
    """The factor of each of a weight's three axes, from its state in the optimizer."""
    inputs = [Factor(*pair) for pair in zip(state["bases"], state["gains"], strict=True)]
    output = Factor(*state["output"]) if "output" in state else None
    return [output, *inputs, None][:3]


class KroneckerProduct:
    """Multiplies several weights of one shape, each by a power of its own factors.

    Args:
        shape: The shape of one weight.
        factors: For each weight, what `factors_in` returns. Their shapes must be the same too.
        power: 1 for the curvature, and −1 for its inverse.
    """

    def __init__(
        self, shape: torch.Size, factors: Sequence[Sequence[Factor | None]], power: int
    ) -> None:
        self._sizes = shape[0], shape[1], shape[2:].numel()
        self._matrices = [
            _Matrices([factor for factor in axis if factor], power) if axis[0] else None
            for axis in zip(*factors, strict=True)
        ]

    def __call__(self, weights: Tensor) -> Tensor:
        """The products. Both they and `weights` have one flattened weight in each row."""
        # Each product moves its axis from first to last, so three restore the order without a copy.
        for size, matrices in zip(self._sizes, self._matrices, strict=True):
            weights = weights.reshape(len(weights), size, -1).mT
            weights = matrices.multiply(weights) if matrices else weights
        return weights.flatten(1)


class _Matrices:
    """Powers of factors of one shape: dense, unless the low-rank form is cheaper to apply."""

    def __init__(self, factors: Sequence[Factor], power: int) -> None:
        bases, gains = (
            torch.stack(parts) if len(parts) > 1 else parts[0][None]
            for parts in zip(*factors, strict=True)
        )
        _, rank, size = bases.shape
        gains = gains[:, None] ** power
        self._dense: Tensor | None = None
        if rank == size:  # Without the identity, which would have to cancel in rounding.
            self._dense = (bases.mT * gains) @ bases
        elif 2 * rank >= size:
            self._dense = (bases.mT * (gains - 1)) @ bases
            self._dense.diagonal(dim1=1, dim2=2).add_(1)
        else:
            self._bases, self._changes = bases, gains - 1

    def multiply(self, rows: Tensor) -> Tensor:
        if self._dense is not None:
            return rows.bmm(self._dense)
        return rows.baddbmm(rows.bmm(self._bases.mT).mul_(self._changes), self._bases)


def _rows(values: Tensor, generator: torch.Generator, axes: int = 1) -> Tensor:
    """A sample of the vectors along the last `axes`."""
    shape = values.shape[:-axes]
    chosen = torch.arange(math.prod(shape), device=values.device)
    if len(chosen) > _SAMPLES:
        chosen = torch.randint(len(chosen), (_SAMPLES,), generator=generator, device=chosen.device)
    return values[torch.unravel_index(chosen, shape)].flatten(1)


def _decompose(rows: Tensor, damping: float) -> Factor:
    scaled = rows.cpu() / rows.abs().max().cpu().clamp(min=1e-30)
    if len(scaled) < scaled.shape[1]:
        _, singular, basis = torch.linalg.svd(scaled, full_matrices=False)
        variances = singular.square()
    else:  # The same, several times faster.
        variances, vectors = torch.linalg.eigh(scaled.T @ scaled)
        variances, basis = variances.clamp(min=0), vectors.T
    gains = 1 + variances / (damping * variances.mean()).clamp(min=1e-20)
    return Factor(basis.contiguous().to(rows.device), gains.to(rows.device))


def _placeholder(rows: Tensor) -> Factor:
    """Room for the factor that another rank computes."""
    rank = min(rows.shape)
    return Factor(rows.new_empty(rank, rows.shape[1]), rows.new_empty(rank))
