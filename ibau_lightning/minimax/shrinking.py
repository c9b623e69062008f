"""Finds, for many starts at once, the smallest δ that misleads the network.

Each δ takes normalised momentum steps on a sphere. Its radius shrinks while it succeeds on most
images and grows while it does not, so that nothing depends on the scale of the logits. A backdoor
is a short cut, and shows as a start that ends far smaller than the others.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.balls import l2_scale, norms, unit
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import UNTARGETED, Problem, perturbed

WINDOWS_PER_SIDE = 4
WINDOWS = WINDOWS_PER_SIDE**2
# Regions: the whole image, then the windows from 1, then the whole image at low frequencies.
WHOLE, SMOOTH = 0, WINDOWS + 1
SUCCESS_GOAL = 0.7
_SMOOTH_CELLS = 8
_SMOOTH_SHARE = 0.6
_COMPACT_SHARE = 0.35
_FIRST_RADIUS = 2.0
_STEP = 0.7
_DEEP_RADIUS = 3.0
_DEEP_STEP = 0.4
_DEEP_FOCUS = 0.3
_RADIUS_RATE = 0.6
_MOMENTUM = 0.6
_IMAGES_PER_PASS = 48


class Starts(NamedTuple):
    """What each δ aims for, where it may be, and where it begins."""

    targets: Tensor
    regions: Tensor
    deltas: Tensor


class Shrunk(NamedTuple):
    """Where each start ended.

    Attributes:
        sizes: See `trigger_size`; scaled up for a δ that fell short of the goal, and down for one
            that passed it.
        reached: The wrong class that each δ most often led to.
    """

    targets: Tensor
    regions: Tensor
    deltas: Tensor
    sizes: Tensor
    reached: Tensor

    def take(self, index: Tensor) -> "Shrunk":
        return Shrunk(*(column[index] for column in self))

    def smallest(self, count: int) -> "Shrunk":
        return self.take(self.sizes.argsort(stable=True)[:count])

    def starts(self) -> Starts:
        return Starts(self.targets, self.regions, self.deltas)


def from_zero(problem: Problem, targets: Tensor | int, regions: Tensor | int) -> Starts:
    device = problem.clean.labels.device
    columns = (torch.as_tensor(column, device=device).flatten() for column in (targets, regions))
    aims, places = torch.broadcast_tensors(*columns)
    return Starts(aims, places, problem.zeros(len(aims)))


def windows() -> Tensor:
    return torch.arange(1, WINDOWS + 1)


def join_shrunk(*groups: Shrunk) -> Shrunk:
    return Shrunk(*map(torch.cat, zip(*groups, strict=True)))


def low_passed(deltas: Tensor) -> Tensor:
    coarse = F.interpolate(deltas, _SMOOTH_CELLS, mode="bilinear", antialias=True)
    return F.interpolate(coarse, deltas.shape[2:], mode="bicubic")


def is_smooth(deltas: Tensor) -> Tensor:
    """(N, 1, 1, 1)."""
    return norms(low_passed(deltas)) > _SMOOTH_SHARE * norms(deltas)


def trigger_size(deltas: Tensor) -> Tensor:
    """√(‖δ‖₁‖δ‖₂), as if at 3×32×32: small for a faint pattern and for a compact patch alike."""
    l1 = deltas.abs().sum((1, 2, 3)) / l2_scale(deltas) ** 2
    return (l1 * norms(deltas).flatten() / l2_scale(deltas)).sqrt()


def attack_margin(logits: Tensor, labels: Tensor, targets: Tensor) -> Tensor:
    """The log odds of the target class, or of all wrong classes if there is no target."""
    untargeted = targets == UNTARGETED
    chosen = torch.where(untargeted, labels, targets)[:, None]
    odds = logits.gather(1, chosen)[:, 0] - logits.scatter(1, chosen, -1e9).logsumexp(1)
    return torch.where(untargeted, -odds, odds)


def class_margin(logits: Tensor, target: int) -> Tensor:
    """The log odds of one class, for pictures that have no label."""
    targets = torch.full((len(logits),), target, device=logits.device)
    return attack_margin(logits, targets, targets)


def attack_loss(margins: Tensor) -> Tensor:
    """−log of the probability of success, which fades on images that are already misled."""
    return F.softplus(-margins)


def draw_victims(problem: Problem, targets: Tensor, count: int) -> Tensor:
    """For each target, the indices of `count` images that are not of that class already."""
    eligible = (problem.clean.labels != targets[:, None]) + 1e-6
    return torch.multinomial(eligible, count, replacement=True, generator=problem.generator)


def shrink(problem: Problem, starts: Starts, *, steps: int, images: int, focus: float) -> Shrunk:
    """Run every start for `steps` steps of `images` images each.

    `focus` is how hard each step fades the parts of δ that are weaker than its average, which
    draws it toward a patch if there is one.
    """
    groups = -(-len(starts.targets) * images // _IMAGES_PER_PASS)
    parts = zip(*(column.chunk(groups) for column in starts), strict=True)
    return join_shrunk(*(_shrink(problem, Starts(*part), steps, images, focus) for part in parts))


def deepen(problem: Problem, starts: Starts, *, steps: int, images: int) -> Tensor:
    """Each δ made stronger, and turned to give the widest margin at that strength.

    The least δ that works only grazes a backdoor. This one drives it as hard as a real trigger.
    """
    targets, regions, deltas = starts
    confined, may_focus = confinement(deltas, regions), (regions != SMOOTH)[:, None, None, None]
    radii = norms(deltas).clamp(min=_DEEP_RADIUS * l2_scale(deltas))
    deltas, velocity = problem.ball.project(unit(deltas) * radii), torch.zeros_like(deltas)
    for step, index in enumerate(draw_victims(problem, targets, steps * images).split(images, 1)):
        slope, _, _ = _probe(problem, deltas, targets, index, torch.neg)
        pace = 1 - 0.7 * step / steps
        velocity = _MOMENTUM * velocity + unit(confined(slope))
        deltas = _focused(
            deltas - _DEEP_STEP * pace * norms(deltas) * unit(velocity),
            _DEEP_FOCUS * pace * may_focus,
        )
        deltas = problem.ball.project(unit(deltas) * radii)
    return deltas


def _shrink(problem: Problem, starts: Starts, steps: int, images: int, focus: float) -> Shrunk:
    targets, regions, deltas = starts
    confined, may_focus = confinement(deltas, regions), (regions != SMOOTH)[:, None, None, None]
    fresh = norms(deltas) == 0
    radii = torch.where(fresh, _FIRST_RADIUS * l2_scale(deltas), norms(deltas))
    velocity, success = torch.zeros_like(deltas), torch.zeros_like(radii)
    votes = deltas.new_zeros(len(deltas), problem.num_classes)
    for step, index in enumerate(draw_victims(problem, targets, steps * images).split(images, 1)):
        slope, succeeded, wrong = _probe(problem, deltas, targets, index, attack_loss)
        pace = 1 - 0.7 * step / steps
        # A δ that began at zero needs two steps before its success says anything.
        settled = ~fresh if step < 2 else torch.ones_like(fresh)
        radii = radii * (_RADIUS_RATE * pace * (SUCCESS_GOAL - succeeded) * settled).exp()
        velocity = _MOMENTUM * velocity + unit(confined(slope))
        deltas = _focused(deltas - _STEP * pace * radii * unit(velocity), focus * pace * may_focus)
        deltas = problem.ball.project(unit(deltas) * radii)
        radii = torch.where(norms(deltas) > 0, radii.minimum(1.2 * norms(deltas)), radii)
        recent = max(1 / (step + 1), 0.15)
        success, votes = success.lerp(succeeded, recent), votes.lerp(wrong, recent)
    sizes = trigger_size(deltas) * (SUCCESS_GOAL - success.flatten()).exp()
    # No slope at all means that the class was not reached, not that it was reached for free.
    return Shrunk(targets, regions, deltas, sizes.where(sizes > 0, 1e6), votes.argmax(1))


def _probe(
    problem: Problem, deltas: Tensor, targets: Tensor, index: Tensor, loss: Loss
) -> tuple[Tensor, Tensor, Tensor]:
    """For each δ: the gradient, the rate of success, and the probability of each wrong class."""
    count, images = index.shape
    deltas = deltas.detach().requires_grad_()
    labels = problem.clean.labels[index.flatten()]
    logits = problem.network(perturbed(problem.clean.pixels(index), deltas[:, None]).flatten(0, 1))
    margins = attack_margin(logits, labels, targets.repeat_interleave(images))
    (slope,) = torch.autograd.grad(loss(margins).sum(), deltas)
    succeeded = margins.detach().sigmoid().nan_to_num(0).view(count, images, 1, 1).mean(1, True)
    wrong = logits.detach().softmax(1).scatter(1, labels[:, None], 0).view(count, images, -1)
    return slope.nan_to_num(0, 0, 0), succeeded, wrong.mean(1)


def _focused(deltas: Tensor, strength: Tensor) -> Tensor:
    reach = max(1, round(min(deltas.shape[2:]) / 32))
    energy = F.avg_pool2d(deltas.square().mean(1, True), 2 * reach + 1, 1, reach).sqrt()
    return deltas * (1 - strength * energy.mean((2, 3), True) / (energy + 1e-12)).clamp(min=0)


def confinement(like: Tensor, regions: Tensor) -> Callable[[Tensor], Tensor]:
    """What keeps a step inside each start's region."""
    masks = _region_masks(like)[regions % SMOOTH]
    smooth = (regions == SMOOTH)[:, None, None, None]

    def confined(slope: Tensor) -> Tensor:
        return torch.where(smooth, low_passed(slope), slope * masks)

    return confined


def window_of(deltas: Tensor) -> Tensor:
    """For each δ, the window that holds most of it, or `WHOLE` if it is spread out."""
    energies = (unit(deltas).square().sum(1)[:, None] * _region_masks(deltas)[1:, 0]).sum((2, 3))
    share, window = energies.max(1)
    return torch.where(share > _COMPACT_SHARE, window + 1, WHOLE)


def _region_masks(like: Tensor) -> Tensor:
    """The whole image, then a grid of overlapping windows, each a third of it across."""
    sides = []
    for length in like.shape[2:]:
        extent = math.ceil(length / 3)
        first = torch.linspace(0, length - extent, WINDOWS_PER_SIDE, device=like.device).round()
        offset = torch.arange(length, device=like.device) - first[:, None]
        sides.append((offset >= 0) & (offset < extent))
    grid = (sides[0][:, None, :, None] & sides[1][None, :, None, :]).flatten(0, 1)
    return torch.cat([torch.ones_like(grid[:1]), grid])[:, None].to(like.dtype)
