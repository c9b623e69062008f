"""The paper's inner problem, solved from several starts, with the δ of earlier rounds replayed."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import (
    InputError,
    require_fraction,
    require_not_negative,
    require_positive,
)
from ibau_lightning.minimax.balls import norms, unit
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import Additive, Perturbations, Problem, Search

_FIRST_STARTS_PER_CLASS = 2
_STARTS_AT_ONCE = 128
_TARGETED_SHARE = 5 / 8  # Of the ascent's steps. The rest ascend H.
# A δ has no loss on images of its own target class, so fewer images can hide the trigger.
_RATING_IMAGES = 16
# The ascent's start and step, as shares of the ball's radius.
_START, _STEP = 0.3, 0.5
_MOMENTUM = 0.5


class Replay(NamedTuple):
    """Every δ that was kept. The latest round's come first, and its best is the very first.

    Attributes:
        deltas: (K, C, H, W), inside the ball. The outer steps go on moving them.
        anchors: Each δ as its ascent left it.
        targets: The class that each δ led to then.
        losses: H at each δ then.
    """

    deltas: Tensor
    anchors: Tensor
    targets: Tensor
    losses: Tensor

    def apply(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        return Additive(deltas).apply(pixels, deltas, clip)


class Replayed(NamedTuple):
    """The δ of one outer step, and the rows of the `Replay` that they are scaled copies of."""

    deltas: Tensor
    rows: Tensor

    def apply(self, pixels: Tensor, deltas: Tensor, clip: bool = True) -> Tensor:
        return Additive(deltas).apply(pixels, deltas, clip)


class ReplayedAscent(Search):
    """Maximises H over universal δ from several starts, and keeps the best of every round.

    One ascent from zero usually ends on an ordinary adversarial perturbation. So each start first
    heads for one class, and H then chooses among them. A network that trains on one fixed δ learns
    to cancel it and keeps the backdoor. So each outer step draws from all the δ so far, at random
    sizes, and moves those that it drew further up H.

    As in the authors' code, x + δ is not clipped, which lets δ gather on a small trigger. Use
    `PerturbedCrossEntropy(clip=False)` with it.

    Args:
        steps: T, the steps of each ascent, on one image each.
        random_starts: In each round after the first, starts toward classes taken at random. The
            first round has two starts for every class.
        repeated_starts: In those rounds, starts toward the classes of earlier δ with a high H.
        kept: How many of a round's δ are kept.
        smallest_scale: An outer step scales each δ by a factor from this to 1, mostly a small one.
        tracking: The length of a δ's step up H when it is drawn, as a share of its norm.
        pull: The share of the way that it first goes back to where its ascent left it.

    Raises:
        InputError: If an argument is out of range.
    """

    needs_float32 = True

    def __init__(
        self,
        *,
        steps: int = 16,
        random_starts: int = 2,
        repeated_starts: int = 3,
        kept: int = 3,
        smallest_scale: float = 0.1,
        tracking: float = 0.3,
        pull: float = 0.15,
    ) -> None:
        require_positive(steps=steps, random_starts=random_starts, kept=kept)
        require_not_negative(repeated_starts=repeated_starts, tracking=tracking)
        require_fraction(smallest_scale=smallest_scale, pull=pull)
        self.steps = steps
        self.random_starts = random_starts
        self.repeated_starts = repeated_starts
        self.kept = kept
        self.smallest_scale = smallest_scale
        self.tracking = tracking
        self.pull = pull

    def __call__(self, problem: Problem, earlier: Perturbations | None) -> Replay:
        replay = earlier if isinstance(earlier, Replay) else None
        groups = self._classes(problem, replay).split(_STARTS_AT_ONCE)
        rated = [_rated(problem, self._ascend(problem, classes)) for classes in groups]
        best = self._best(_joined([self._best(each) for each in rated]))
        return best if replay is None else _joined([best, replay])

    def restored(self, stored: Mapping[str, Tensor]) -> Replay:
        if not stored.keys() >= set(Replay._fields):
            raise InputError(
                "The checkpoint was made with another search: resume with the recipe and the "
                "search that made it."
            )
        return Replay(*(stored[name] for name in Replay._fields))

    def sample(self, problem: Problem, found: Replay, count: int) -> Replayed:
        rows = _rows_by_loss(problem, found, count)
        spread = problem.uniform(count, 1, 1, 1).square().to(found.deltas)
        scales = self.smallest_scale + (1 - self.smallest_scale) * spread
        return Replayed(found.deltas[rows] * scales, rows)

    def track(self, problem: Problem, found: Replay, used: Replayed, gradient: Tensor) -> None:
        rows, anchors = used.rows, found.anchors[used.rows]
        # A row that was drawn twice gets the mean of both gradients, so its two writes agree.
        same = (rows[:, None] == rows).to(gradient)
        direction = unit(torch.tensordot(same, unit(_finite(gradient)), 1))
        moved = found.deltas[rows].lerp(anchors, self.pull)
        moved += self.tracking * norms(anchors) * direction
        found.deltas[rows] = problem.ball.project(unit(moved) * norms(anchors))

    def cost(self, num_classes: int, round_index: int) -> float:
        later = self.random_starts + self.repeated_starts
        starts = later if round_index else _FIRST_STARTS_PER_CLASS * num_classes
        return starts * (self.steps + _RATING_IMAGES / 2)  # Rating needs no backward pass.

    def inner_loss(self, problem: Problem, found: Perturbations) -> Loss:
        def loss(deltas: Tensor) -> Tensor:
            pixels, labels = problem.draw(len(deltas))
            return -F.cross_entropy(problem.network(pixels + deltas), labels)

        return loss

    def _classes(self, problem: Problem, replay: Replay | None) -> Tensor:
        """Returns the class that each of this round's starts heads for."""
        classes = problem.shuffled(problem.num_classes)
        if replay is None:
            return classes.repeat(problem.affordable(_FIRST_STARTS_PER_CLASS))
        repeated = replay.targets[_rows_by_loss(problem, replay, self.repeated_starts)]
        return torch.cat([classes[: self.random_starts], repeated])

    def _ascend(self, problem: Problem, classes: Tensor) -> Tensor:
        """Returns one δ in the ball for each of `classes`, by normalised steps with momentum."""
        ball, velocity = problem.ball, problem.zeros(len(classes))
        # Any kind of ball projects a far point to its boundary, which shows its size.
        radius = norms(ball.project(problem.zeros(1) + 1e4))
        deltas = _START * radius * unit(problem.uniform(*velocity.shape).to(velocity) - 0.5)
        for step in range(self.steps):
            pixels, labels = problem.draw(len(classes))
            logits = problem.network(pixels + deltas.requires_grad_())
            if step < _TARGETED_SHARE * self.steps:
                gain = logits.gather(1, classes[:, None]).sum() - logits.mean(1).sum()
            else:
                gain = F.cross_entropy(logits, labels, reduction="sum")
            (gradient,) = torch.autograd.grad(gain, deltas)
            velocity = _MOMENTUM * velocity + unit(_finite(gradient))
            deltas = ball.project(deltas.detach() + _STEP * radius * unit(velocity))
        return deltas

    def _best(self, found: Replay) -> Replay:
        rows = found.losses.argsort(descending=True, stable=True)[: self.kept]
        return Replay(*(column[rows] for column in found))


@torch.no_grad()
def _rated(problem: Problem, deltas: Tensor) -> Replay:
    """Returns `deltas` with their H and their classes, all judged on the same few images."""
    pixels, labels = problem.draw(_RATING_IMAGES)
    logits = torch.stack([problem.network(image + deltas) for image in pixels], dim=2)
    losses = F.cross_entropy(logits, labels.expand(len(deltas), -1), reduction="none")
    return Replay(deltas, deltas, logits.mean(2).argmax(1), _finite(losses.mean(1)))


def _rows_by_loss(problem: Problem, found: Replay, count: int) -> Tensor:
    """Draws rows in proportion to H². A trigger's H is several times an ordinary perturbation's."""
    weights = (found.losses / found.losses.max().clamp(min=1e-12)).square() + 1e-12
    rows = torch.multinomial(weights, max(count, 1), True, generator=problem.generator)
    return rows[:count]


def _joined(groups: list[Replay]) -> Replay:
    return Replay(*map(torch.cat, zip(*groups, strict=True)))


def _finite(values: Tensor) -> Tensor:
    """Returns `values` with zero in place of NaN and infinity, which would spoil a δ for good."""
    return values.nan_to_num(0, 0, 0)
