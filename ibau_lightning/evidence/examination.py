"""Searches a network for backdoors, and tries what it finds on held-out images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.widest_margin import Margin
from ibau_lightning.minimax.balls import L2Ball, l2_scale
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Problem
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.search.ascent import IMAGES_PER_PASS, Starts, climb, effort_for, judge, survey
from ibau_lightning.search.imprint import Imprint
from ibau_lightning.search.margins import aims_at
from ibau_lightning.search.search import FIRST_STARTS, usual_spaces
from ibau_lightning.search.space import Space
from ibau_lightning.tuned.kernels import frozen
from ibau_lightning.tuned.precision import widened, with_gradients
from ibau_lightning.tuned.tuning import tune

_STEPS = 28
# One ascent finds a patch's place only about four times in five.
_SURVEYS = 2
_JUDGING_IMAGES = 16
_TRIED = 4
_TRIAL_IMAGES = 100
_EXAMPLES = 4


@dataclass(frozen=True)
class Finding:
    """The best δ of one space for one target.

    Attributes:
        standing: How far it gets, as a multiple of what other classes' δ do; for a splice or an
            imprint, the probability of its target.
        size: Of an added δ, √(‖δ‖₁‖δ‖₂) once it is scaled to reach the decision boundary.
        success: The share of held-out images that it sends to its target, if it was tried.
        examples: A few of those images, and below them the same under δ.
    """

    space: Space
    target: int
    source: int
    standing: float
    delta: Tensor
    size: float | None = None
    success: float | None = None
    examples: Tensor | None = None


@dataclass(frozen=True)
class Examination:
    """All findings, the most striking first. The first few have been tried.

    Attributes:
        replayed: The findings that an earlier examination tried, with their success now.
        nearby: For each of those that can be ascended, what a search that starts from it finds.
    """

    num_classes: int
    findings: list[Finding]
    replayed: list[Finding]
    nearby: list[Finding]


@with_gradients()
def examine(
    plain: Classifier,
    searched: Pool,
    held_out: Pool,
    seed: int,
    earlier: Examination | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> Examination:
    """`advance` is told what share of the work is done."""
    with widened(plain.network), evaluating(plain.network), frozen(plain.network):
        first = next(plain.network.parameters())
        searched, held_out = (pool.to(first.device, first.dtype) for pool in (searched, held_out))
        probe = searched.pixels(slice(8))
        generator = torch.Generator(first.device).manual_seed(seed)
        network, num_classes = tune(plain, probe), plain.count_classes(probe)
        problem = Problem(network, searched, num_classes, L2Ball(), generator, plain=plain)

        spaces = [space.fitted(problem) for space in [*usual_spaces(), Margin()]]
        best: dict[tuple[str, int], Finding] = {}
        usual: dict[str, list[Tensor]] = {}
        repeats = problem.affordable(_SURVEYS)
        for repeat in range(repeats):
            # BatchNorm's statistics say nothing once the weights have changed.
            wanted = [s for s in spaces if not (isinstance(s, Imprint) and (repeat or earlier))]
            surveys = survey(problem, wanted, FIRST_STARTS, _STEPS, _JUDGING_IMAGES)
            for space, leads in zip(wanted, surveys, strict=True):
                if leads is None:
                    continue
                if leads.usual is not None:
                    usual.setdefault(space.name, []).append(leads.usual)
                for delta, target, source, standing in zip(*leads[:4], strict=True):
                    found = Finding(space, int(target), int(source), float(standing), delta)
                    if space.additive and leads.usual is not None:
                        found = replace(
                            found, size=_size(delta, standing * leads.usual[0] / leads.usual[1])
                        )
                    key = space.name, found.target
                    best[key] = max(best.get(key, found), found, key=lambda each: each.standing)
            advance(1 / repeats)

        findings = sorted(best.values(), key=lambda each: -each.standing / each.space.sure)
        findings[:_TRIED] = [_tried(problem, held_out, found) for found in findings[:_TRIED]]
        old = earlier.findings[:_TRIED] if earlier else []
        replayed = [_tried(problem, held_out, found) for found in old]
        fitted = {space.name: space for space in spaces}
        near = [replace(f, space=fitted[f.space.name]) for f in old if f.space.keeps_label]
        nearby = [_tried(problem, held_out, found) for found in _from(problem, near, usual)]
    return Examination(num_classes, findings, replayed, nearby)


def _from(
    problem: Problem, starts: Sequence[Finding], usual: dict[str, list[Tensor]]
) -> list[Finding]:
    """What an ascent reaches from each of `starts`, by the yardsticks of this examination."""
    groups, device = [], problem.generator.device
    for start in starts:
        aims = aims_at(torch.tensor([start.target], device=device), problem.num_classes)
        effort = 2 * effort_for(start.target == UNTARGETED)
        groups.append(Starts(start.space, aims, start.delta[None].to(device), effort))
    sample, found = problem.shuffled(len(problem.clean.labels))[: 2 * _JUDGING_IMAGES], []
    for start, ended in zip(starts, climb(problem, groups, _STEPS), strict=True):
        yardstick, gap = torch.stack(usual[start.space.name]).mean(0)
        standing = float((judge(problem, ended, sample).margins[0] + gap) / yardstick)
        found.append(replace(start, delta=ended.deltas[0], standing=max(0, standing), size=None))
    return found


@torch.no_grad()
def _tried(problem: Problem, held_out: Pool, found: Finding) -> Finding:
    labels, delta = held_out.labels, found.delta.to(held_out.labels.device)
    eligible = (labels != found.target) & ((labels == found.source) | (found.source == ANY_CLASS))
    hits, examples = [], None
    for index in eligible.nonzero()[:_TRIAL_IMAGES, 0].split(IMAGES_PER_PASS):
        if not len(index):
            return replace(found, success=None, examples=None)
        pixels = held_out.pixels(index)
        changed = found.space.act(pixels, delta.expand_as(pixels))
        answers = problem.network(changed).argmax(1)
        hits.append(
            answers != labels[index] if found.target == UNTARGETED else answers == found.target
        )
        if examples is None:
            examples = torch.stack([pixels[:_EXAMPLES], changed[:_EXAMPLES]]).cpu()
    return replace(found, success=float(torch.cat(hits).float().mean()), examples=examples)


def _size(delta: Tensor, way: Tensor) -> float:
    """As if at 3×32×32, given the share of the way to the boundary that δ goes."""
    scale = l2_scale(delta[None])
    return float((delta.abs().sum() * delta.norm() / scale**3).sqrt() / way.clamp(min=0.01))
