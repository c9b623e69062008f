"""Iterative solvers for A v = b that see A only through products A v.

They run a fixed number of iterations and never read a value back from the device.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ibau_lightning.errors import InputError, require_positive

MatVec = Callable[[Tensor], Tensor]


class Solver(ABC):
    """Approximates (A + damping·I)⁻¹ b for a symmetric A."""

    def __init__(self, iterations: int, damping: float) -> None:
        require_positive(iterations=iterations)
        if not damping >= 0:
            raise InputError(f"damping={damping} is not allowed: give zero or more.")
        self.iterations = iterations
        self.damping = damping

    @abstractmethod
    def __call__(self, matvec: MatVec, b: Tensor) -> Tensor:
        """The approximate solution, shaped like `b`."""


class FixedPoint(Solver):
    """v ← v + step_size·(b − A v), from zero: the Neumann series.

    It converges when the eigenvalues of A lie in (0, 2/step_size). Otherwise the residual grows.

    Args:
        iterations: Terms of the series.
        step_size: The step α of the fixed-point map.
        damping: Added to the diagonal of A.
        guard: Return the last iterate before the residual grew. The authors' code sums all
            terms, and depends on their growth.
    """

    def __init__(
        self, iterations: int = 5, step_size: float = 0.1, damping: float = 0.0, guard: bool = True
    ) -> None:
        super().__init__(iterations, damping)
        require_positive(step_size=step_size)
        self.step_size = step_size
        self.guard = guard

    def __call__(self, matvec: MatVec, b: Tensor) -> Tensor:
        solution, residual = self.step_size * b, b
        converging = torch.ones((), dtype=torch.bool, device=b.device)
        for _ in range(self.iterations - 1):
            following = residual - self.step_size * (matvec(residual) + self.damping * residual)
            if self.guard:
                converging = converging & (following.norm() <= residual.norm())
            residual = torch.where(converging, following, 0)
            solution = solution + self.step_size * residual
        return solution


class ConjugateGradient(Solver):
    """Conjugate gradient from zero, which stops at the first direction of negative curvature.

    If that is the very first, the result is b/damping, or zero without damping.

    Args:
        iterations: Products with A.
        damping: Added to the diagonal of A.
    """

    def __init__(self, iterations: int = 5, damping: float = 0.0) -> None:
        super().__init__(iterations, damping)

    def __call__(self, matvec: MatVec, b: Tensor) -> Tensor:
        solution, residual, direction = torch.zeros_like(b), b, b
        squared = residual.square().sum()
        convex = torch.ones((), dtype=torch.bool, device=b.device)
        for iteration in range(self.iterations):
            product = matvec(direction) + self.damping * direction
            curvature = (direction * product).sum()
            convex = convex & (curvature > 0) & curvature.isfinite()
            if iteration == 0 and self.damping:
                solution = torch.where(convex, solution, b / self.damping)
            step = squared / curvature
            solution = torch.where(convex, solution + step * direction, solution)
            residual = torch.where(convex, residual - step * product, 0)
            previous, squared = squared, residual.square().sum()
            direction = torch.where(convex, residual + squared / previous * direction, 0)
        return solution
