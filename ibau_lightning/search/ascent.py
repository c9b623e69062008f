"""Per-class trigger inversion: the same ascent in every space, compared between the classes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import unit
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Problem
from ibau_lightning.search.margins import wrong_odds
from ibau_lightning.search.space import ImageSpace, InvertedTriggers, Space

# With one image a step, the momentum is what makes δ universal.
_MOMENTUM = 0.75
# Bounds the memory, whatever the number of starts. An inversion of ten classes fits in one pass.
IMAGES_PER_PASS = 70
# A δ that gives one class more than this probability has a target after all.
_ONE_TARGET = 0.6
# Where ordinary δ achieve almost nothing, twice that is no sign of a backdoor. So the usual gain
# is taken to be at least this share of the distance to the decision boundary.
_LEAST_USUAL = 0.5


class Starts(NamedTuple):
    """Where some δ of one space begin.

    Attributes:
        aims: (K, classes), true for the classes that each may lead to.
        effort: Multiplies the space's images in a step.
    """

    space: Space
    aims: Tensor
    deltas: Tensor
    effort: int = 1


class Judged(NamedTuple):
    """For each δ, the mean log odds of its aim.

    Attributes:
        margins: With δ.
        unaided: Without it.
        targets: The likeliest class of its aim.
        agreement: The mean probability of that class.
        success: The share of images that it sends into its aim.
    """

    margins: Tensor
    unaided: Tensor
    targets: Tensor
    agreement: Tensor
    success: Tensor


def invert_triggers(
    problem: Problem, spaces: Sequence[Space], starts: int, steps: int, judges: int = 10
) -> list[InvertedTriggers | None]:
    """Returns each fitted space's candidate triggers.

    It makes `starts` ascents in each space, and compares them on `judges` images.
    """
    aims = class_groups(problem, starts)
    climbed = [space for space in spaces if not isinstance(space, ImageSpace)]
    groups = [Starts(space, aims, problem.zeros(len(aims))) for space in climbed]
    sample = problem.shuffled(len(problem.clean.labels))[:judges]
    compared = (_compared(problem, group, steps, sample) for group in climb(problem, groups, steps))
    return [
        space.find(problem, steps) if isinstance(space, ImageSpace) else next(compared)
        for space in spaces
    ]


def class_groups(problem: Problem, starts: int) -> Tensor:
    """(starts, classes): a start for each class, or several classes for each if they are more."""
    rows = torch.arange(min(starts, problem.num_classes), device=problem.generator.device)
    return problem.shuffled(problem.num_classes) % starts == rows[:, None]


def peers_median(values: Tensor, peers: int) -> Tensor:
    """For each value, the median of the first `peers` but itself."""
    others = ~torch.eye(len(values), peers, dtype=torch.bool, device=values.device)
    ranked = values[:peers].expand(len(values), -1).masked_fill(~others, torch.inf).sort(1).values
    return ranked.gather(1, (others.sum(1, keepdim=True) - 1) // 2)[:, 0]


def climb(problem: Problem, groups: Sequence[Starts], steps: int) -> list[Starts]:
    """Lines 3 to 5 of Algorithm 1 for many δ at once: each ascends the log odds of its aim.

    The log odds never saturate, so δ drives a backdoor as hard as its size allows.
    """
    ended = [[group.deltas[:0]] for group in groups]
    for batch in _batches(groups):
        for owner, deltas in zip(batch, _climb(problem, [*batch.values()], steps), strict=True):
            ended[owner].append(deltas)
    return [
        group._replace(deltas=torch.cat(parts)) for group, parts in zip(groups, ended, strict=True)
    ]


@torch.no_grad()
def judge(problem: Problem, found: Starts, index: Tensor) -> Judged:
    """On the clean images at `index`, less those of a δ's own target."""
    labels, aims = problem.clean.labels[index], found.aims
    clean, logits = problem.network(problem.clean.pixels(index)), []
    for deltas in found.deltas.split(max(1, IMAGES_PER_PASS // len(index))):
        changed = _acted(problem, found.space, index.expand(len(deltas), -1), deltas)
        logits.append(problem.network(changed).unflatten(0, (len(deltas), -1)))
    before, after = (wrong_odds(each, labels, aims[:, None]) for each in (clean, torch.cat(logits)))
    counted = (aims.sum(1, keepdim=True) > 1) | ~aims[:, labels]
    share = counted / counted.sum(1, keepdim=True).clamp(min=1)
    votes = torch.cat(logits).softmax(2).mean(1).nan_to_num(0).masked_fill(~aims, -1)
    margins, unaided = ((each * share).sum(1).nan_to_num(0, 0, 0) for each in (after, before))
    predictions = torch.cat(logits).argmax(2)
    success = (share * (aims.gather(1, predictions) & (predictions != labels))).sum(1)
    return Judged(margins, unaided, votes.argmax(1), votes.amax(1), success)


def stray(problem: Problem, found: Starts, steps: int) -> Starts:
    """One ascent without a target class.

    A trigger that sends each class somewhere else is what the classes' δ have in common.
    """
    common = found.space.confine(found.deltas.mean(0, keepdim=True))
    start = Starts(found.space, torch.ones_like(found.aims[:1]), common, 2 * effort_for(True))
    return climb(problem, [start], steps)[0]


def strayed_to(judged: Judged) -> Tensor:
    """The targets that δ ended on, which were ascended without one."""
    return torch.where(judged.agreement > _ONE_TARGET, judged.targets, UNTARGETED)


def anomaly_scores_of(judged: Judged, peers: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the anomaly scores, the usual gain in log odds, and the distance to the boundary.

    A δ's score is its own gain as a multiple of the median gain of the first `peers`.
    """
    # From one starting line for all, since a class that is further off also gains more.
    gap = -judged.unaided[:peers].mean().clamp(max=-1)
    usual = peers_median(judged.margins + gap, peers).maximum(_LEAST_USUAL * gap)
    return ((judged.margins + gap) / usual).clamp(min=0), usual, gap


def effort_for(untargeted: bool) -> int:
    """Without a target class each image pulls its own way, so a step needs more of them."""
    return 3 if untargeted else 1


def victims(problem: Problem, aims: Tensor, count: int) -> Tensor:
    """For each row of `aims`, the indices of `count` images that are not of its classes."""
    eligible = ~aims[:, problem.clean.labels] + 1e-6
    return torch.multinomial(eligible, count, replacement=True, generator=problem.generator)


def _batches(groups: Sequence[Starts]) -> Iterator[dict[int, Starts]]:
    """Parts of the groups, by their index, that together fill one pass."""
    batch: dict[int, Starts] = {}
    room = IMAGES_PER_PASS
    for owner, (space, aims, deltas, effort) in enumerate(groups):
        images = space.images * effort
        while len(aims):
            if room < images and batch:
                yield batch
                batch, room = {}, IMAGES_PER_PASS
            count = max(1, min(len(aims), room // images))
            batch[owner] = Starts(space, aims[:count], deltas[:count], effort)
            aims, deltas, room = aims[count:], deltas[count:], room - count * images
    if batch:
        yield batch


def _climb(problem: Problem, groups: list[Starts], steps: int) -> list[Tensor]:
    counts = [group.space.images * group.effort for group in groups]
    pairs = [*zip(groups, counts, strict=True)]
    drawn = [victims(problem, group.aims, steps * count).split(count, 1) for group, count in pairs]
    aims = torch.cat([group.aims.repeat_interleave(count, 0) for group, count in pairs])
    deltas = [group.deltas for group in groups]
    velocities = [torch.zeros_like(delta) for delta in deltas]
    for step, indices in enumerate(zip(*drawn, strict=True), 1):
        deltas = [delta.detach().requires_grad_() for delta in deltas]
        parts = zip(groups, indices, deltas, strict=True)
        changed = torch.cat([_acted(problem, group.space, *rest) for group, *rest in parts])
        labels = problem.clean.labels[torch.cat([index.flatten() for index in indices])]
        odds = wrong_odds(problem.network(changed), labels, aims)
        for row, gradient in enumerate(torch.autograd.grad(odds.sum(), deltas)):
            space = groups[row].space
            velocities[row] = _MOMENTUM * velocities[row] + unit(gradient.nan_to_num(0, 0, 0))
            moved = space.move(deltas[row].detach(), velocities[row], step / steps)
            deltas[row] = problem.ball.project(moved) if space.additive else moved
    return deltas


def _acted(problem: Problem, space: Space, index: Tensor, deltas: Tensor) -> Tensor:
    """Each δ on the images in its own row of `index`."""
    spread = deltas[:, None].expand(-1, index.shape[1], -1, -1, -1).flatten(0, 1)
    return space.act(problem.clean.pixels(index.flatten()), spread)


def _compared(problem: Problem, found: Starts, steps: int, sample: Tensor) -> InvertedTriggers:
    space, aims, deltas, _ = found
    peers = len(aims)
    if space.untargeted:
        free = stray(problem, found, steps)
        aims, deltas = torch.cat([aims, free.aims]), torch.cat([deltas, free.deltas])
    judged = judge(problem, Starts(space, aims, deltas), sample)
    targets = torch.cat([judged.targets[:peers], strayed_to(judged)[peers:]])
    anomaly_scores, usual, gap = anomaly_scores_of(judged, peers)
    sources = torch.full_like(targets, ANY_CLASS)
    return InvertedTriggers(
        deltas, targets, sources, anomaly_scores, torch.stack([usual.mean(), gap])
    )
