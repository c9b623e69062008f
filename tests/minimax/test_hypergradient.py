"""The hypergradient against answers that are reached another way, in float64."""

import math
from itertools import pairwise

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional as F

from ibau_lightning.minimax import ConjugateGradient, FixedPoint, IndirectTerm
from ibau_lightning.minimax.hypergradient import hypergradient

PENALTY = 1.0
SOLVERS = [ConjugateGradient(iterations=12), FixedPoint(iterations=200, step_size=0.3)]


class Bilevel:
    """A two-layer network. The levels use different images, or the indirect term would vanish."""

    def __init__(self):
        torch.manual_seed(1)
        self.images = torch.rand(2, 8, 4, dtype=torch.float64)
        self.labels = torch.randint(3, (2, 8))
        self.theta = torch.randn(35, dtype=torch.float64).mul(0.6).requires_grad_()

    def cross_entropy(self, part, delta, theta):
        hidden = ((self.images[part] + delta) @ theta[:20].view(4, 5)).tanh()
        return F.cross_entropy(hidden @ theta[20:].view(5, 3), self.labels[part])

    def outer(self, delta, theta):
        return self.cross_entropy(0, delta, theta)

    def inner(self, delta, theta):
        return PENALTY * delta.square().sum() - self.cross_entropy(1, delta, theta)

    def solve(self, theta, steps=80):
        delta = torch.zeros(4, dtype=torch.float64)
        for _ in range(steps):
            delta = delta - 0.3 * jacobian(lambda d: self.inner(d, theta), delta)
        return delta

    def ours(self, delta, solver):
        losses = (lambda d: self.outer(d, self.theta)), (lambda d: self.inner(d, self.theta))
        return hypergradient(*losses, delta, [self.theta], solver)

    def dense(self, delta):
        point = delta, self.theta.detach()
        (curvature, mixed), _ = hessian(self.inner, point)
        by_delta, by_theta = jacobian(self.outer, point)
        return by_theta, -torch.linalg.solve(curvature, mixed).T @ by_delta


@pytest.fixture(scope="module")
def problem():
    return Bilevel()


@pytest.fixture(scope="module")
def delta(problem):
    return problem.solve(problem.theta.detach())


@pytest.mark.parametrize("solver", SOLVERS)
def test_both_terms_equal_a_dense_solve(problem, delta, solver):
    direct, indirect = problem.dense(delta)
    result = problem.ours(delta, solver)
    assert indirect.norm() > 0.05 * direct.norm()
    torch.testing.assert_close(result.direct, direct, rtol=0, atol=1e-12)
    torch.testing.assert_close(result.indirect, indirect, rtol=0, atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_only_the_true_sum_equals_finite_differences_of_the_re_solved_problem(
    problem, delta, solver
):
    _, direct, indirect, _ = problem.ours(delta, solver)
    for direction in F.normalize(torch.stack([indirect, indirect + direct])):
        ends = [problem.theta.detach() + step * direction for step in (1e-5, -1e-5)]
        above, below = (problem.outer(problem.solve(theta), theta) for theta in ends)
        slope = (above - below) / 2e-5
        assert abs((direct + indirect) @ direction - slope) < 1e-8
        assert abs((direct - indirect) @ direction - slope) > 1e-3
        assert abs(direct @ direction - slope) > 1e-3


def test_the_error_falls_geometrically_with_iterations_as_theorem_1_says(problem, delta):
    exact = sum(problem.dense(delta))
    curvature = hessian(lambda d: problem.inner(d, problem.theta), delta)
    contraction = (1 - 0.3 * torch.linalg.eigvalsh(curvature)).abs().max()
    errors = []
    for steps in (4, 8, 12, 16):
        result = problem.ours(problem.solve(problem.theta.detach(), steps), FixedPoint(steps, 0.3))
        errors.append((result.direct + result.indirect - exact).norm())
    assert contraction < 1
    # The bound is of the order t·q^t.
    assert all(later < 2 * contraction**4 * earlier for earlier, later in pairwise(errors))


def test_without_a_solver_the_indirect_term_is_zero(problem, delta):
    result = problem.ours(delta, None)
    torch.testing.assert_close(result.direct, problem.dense(delta)[0])
    assert not result.indirect.any()


def test_the_graph_does_not_grow_with_solver_iterations(problem, delta):
    def saved_tensors(iterations):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
            problem.ours(delta, FixedPoint(iterations, 0.3))
        return len(saved)

    assert saved_tensors(2) == saved_tensors(40) > 0


def test_conjugate_gradient_stops_at_negative_curvature():
    b = torch.ones(3)
    assert torch.equal(ConjugateGradient(5, damping=2.0)(lambda v: -9 * v, b), b / 2)
    assert not ConjugateGradient(5)(lambda v: -v, b).any()
    saddle = torch.tensor([4.0, 4.0, -1.0])
    torch.testing.assert_close(ConjugateGradient(5)(lambda v: saddle * v, b), b * 3 / 7)


@pytest.mark.parametrize("factor", [-50.0, 1e30, math.nan])
def test_a_diverging_series_keeps_its_last_sound_iterate(factor):
    solution = FixedPoint(100, step_size=0.1)(lambda v: factor * v, torch.ones(3))
    torch.testing.assert_close(solution, torch.full((3,), 0.1))


@pytest.mark.parametrize("solver", [ConjugateGradient(9, 1.0), FixedPoint(99, 0.2, damping=1.0)])
def test_damping_is_added_to_the_diagonal(solver):
    diagonal = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
    torch.testing.assert_close(solver(lambda v: diagonal * v, diagonal**0), 1 / (diagonal + 1))


def test_the_indirect_term_is_limited_and_never_non_finite():
    direct = torch.tensor([3.0, 4.0])
    term = IndirectTerm(limit=0.5)
    assert term.trusted(torch.tensor([0.0, 100.0]), direct).tolist() == [0, 2.5]
    assert term.trusted(torch.tensor([0.0, 1.0]), direct).tolist() == [0, 1]
    assert not IndirectTerm(limit=None).trusted(torch.tensor([1.0, math.inf]), direct).any()


def test_an_unguarded_series_sums_every_term_even_as_they_grow():
    def solve(**options):
        return FixedPoint(5, 0.1, **options)(lambda v: -10 * v, torch.ones(1)).item()

    assert solve(guard=False) == pytest.approx(0.1 * (1 + 2 + 4 + 8 + 16))
    assert solve() == pytest.approx(0.1)
