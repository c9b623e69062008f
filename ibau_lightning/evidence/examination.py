"""Runs trigger inversion on a network, and tests what it finds on held-out images."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.efforts import Effort, require_effort
from ibau_lightning.errors import InputError
from ibau_lightning.evidence.findings import Examination, Finding
from ibau_lightning.evidence.inversion import JUDGING_IMAGES, ClassInversion
from ibau_lightning.evidence.nearby import search_nearby
from ibau_lightning.evidence.shortlist import shortlist
from ibau_lightning.evidence.trial import Trial
from ibau_lightning.evidence.widest_margin import Margin
from ibau_lightning.minimax.balls import L2Ball
from ibau_lightning.minimax.problem import Problem, affordable
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.ranks import Network
from ibau_lightning.search.space import ImageSpace, Space
from ibau_lightning.search.usual import usual_spaces
from ibau_lightning.tuned.kernels import frozen
from ibau_lightning.tuned.precision import widened, with_gradients
from ibau_lightning.tuned.tuning import tune

_STEPS = 28
# For each effort, the number of ascents in each space, and the most that one class gets.
_WORK: dict[Effort, tuple[int, int]] = {"quick": (10, 1), "standard": (48, 2), "thorough": (192, 4)}
_TRIED = 4
# For the progress bar: the cost of a pass without gradients, and all that is not an ascent.
_FORWARD = 0.4
_OTHER_PASSES = 800


@with_gradients()
def examine(
    plain: Classifier,
    searched: Pool,
    held_out: Pool,
    seed: int,
    earlier: Examination | None = None,
    advance: Callable[[float], None] = lambda share: None,
    effort: Effort = "standard",
    own_spaces: Sequence[Space] = (),
) -> Examination:
    """Search a network for triggers.

    Args:
        plain: The network, which is left unchanged.
        searched: The images that the triggers are optimised on.
        held_out: The images that they are tested on.
        seed: Decides every random choice.
        earlier: After a cleaning, the examination of the original, with the same spaces.
        advance: Called with each share of the work as it is done.
        effort: How many ascents to make.
        own_spaces: Spaces to search beside the usual ones.
    """
    require_effort(effort)
    wanted = _with_the_usual(own_spaces)
    with widened(plain.network), evaluating(plain.network), frozen(plain.network):
        first = next(plain.network.parameters())
        searched, held_out = (pool.to(first.device, first.dtype) for pool in (searched, held_out))
        probe, again = searched.pixels(slice(8)), earlier is not None
        num_classes = plain.count_classes(probe)
        plain = differentiable(plain, probe)
        tuned = tune(plain, probe)
        network = _Metered(tuned, advance)
        generator = torch.Generator(first.device).manual_seed(seed + again)
        plain = replace(plain, images_per_pass=tuned.images_per_pass)
        problem = Problem(network, searched, num_classes, L2Ball(), generator, again, plain=plain)

        spaces = [space.fitted(problem) for space in wanted]
        ascended = [space for space in spaces if not isinstance(space, ImageSpace)]
        count, repeats = _work(effort, probe, num_classes, again)
        network.expected = _passes(ascended, count, repeats)
        if earlier and count < num_classes:
            classes = torch.tensor(earlier.classes[:count], device=first.device)
        else:
            classes = shortlist(problem, count)

        suspects = [f for f in earlier.findings if f.suspicion >= 1] if earlier else []
        top = next((found for found in suspects if found.space.keeps_label), None)
        findings, spreads = [], []
        for index, space in enumerate(ascended):
            inversion = ClassInversion(problem, space, classes, repeats, _STEPS)
            if top and top.space.name == space.name:
                inversion.resume(top, _STEPS)
            rated, usual = inversion.results(earlier.spreads[index] if earlier else None)
            findings += rated
            spreads.append(usual)
        # After cleaning, a whole-image finding may not accuse a new class.
        if suspects or not earlier:
            whole = _whole_images(problem, [*spaces, Margin(classes)])
            named = {found.target for found in suspects}
            findings += [found for found in whole if found.target in named or not earlier]

        tried, findings = Trial(network, held_out), _best(findings)
        for _ in range(2):  # A test can lower a finding's rank, and so bring up another.
            leading = [f if f.examples is not None else tried(f) for f in findings[:_TRIED]]
            findings = _best([*leading, *findings[_TRIED:]])
        replayed = [*map(tried, earlier.findings[:_TRIED])] if earlier else []
        nearby = [*map(tried, search_nearby(problem, top, _STEPS))] if top else []
        network.finish()
    unseen = num_classes - len(searched.labels.unique())
    return Examination(num_classes, findings, replayed, nearby, spreads, unseen, effort)


def _with_the_usual(own: Sequence[Space]) -> list[Space]:
    if not isinstance(own, Sequence) or not all(isinstance(space, Space) for space in own):
        raise InputError(f"spaces={own} is not allowed: list spaces, such as [Patch(radius=2)].")
    usual = usual_spaces()

    def is_usual(space: Space) -> bool:
        alike = (other for other in usual if type(other) is type(space))
        return any(all(getattr(o, k, None) == v for k, v in vars(space).items()) for o in alike)

    return [*usual, *(space for space in own if not is_usual(space))]


def audited_images(effort: Effort, pixels: Tensor, num_classes: int) -> float:
    """About how many images like `pixels` pass the network in the audits around a cleaning."""
    ascended = [space for space in usual_spaces() if not isinstance(space, ImageSpace)]
    work = (_work(effort, pixels, num_classes, again) for again in (False, True))
    return sum(_passes(ascended, *each) for each in work)


def _passes(spaces: Iterable[Space], classes: int, repeats: int) -> float:
    ways = [way for space in spaces for way in space.variants()]
    ascents = sum(way.images * _STEPS + JUDGING_IMAGES * _FORWARD for way in ways)
    return classes * (repeats * ascents + 2 * _STEPS) + _OTHER_PASSES


def _work(effort: Effort, pixels: Tensor, num_classes: int, again: bool) -> tuple[int, int]:
    """How many classes get an ascent, and how many each gets. Large images get fewer."""
    ascents, repeats = _WORK[effort]
    if affordable(ascents, pixels) < ascents:
        fewest = _WORK["quick"][0]
        ascents = round(0.4 * ascents) if again else max(fewest, ascents // 2)
    classes = min(ascents, num_classes)
    return classes, min(affordable(repeats, pixels), ascents // classes)


def _whole_images(problem: Problem, spaces: Iterable[Space]) -> list[Finding]:
    findings = []
    for space in spaces:
        if isinstance(space, ImageSpace) and (candidates := space.find(problem, _STEPS)):
            columns = (
                candidates.targets,
                candidates.sources,
                candidates.anomaly_scores,
                space.prominence(candidates.anomaly_scores),
            )
            rows = zip(candidates.deltas, *(column.tolist() for column in columns), strict=True)
            findings += [
                Finding(space, target, source, anomaly_score, delta, prominence)
                for delta, target, source, anomaly_score, prominence in rows
            ]
    return findings


def _best(findings: Iterable[Finding]) -> list[Finding]:
    """One for each space and target, the most suspicious first."""
    best: dict[tuple[int, int], Finding] = {}
    for found in sorted(findings, key=lambda f: (-f.suspicion, -f.prominence)):
        best.setdefault((id(found.space), found.target), found)
    return [*best.values()]


class _Metered:
    """A network that reports each pass as a share of those expected."""

    def __init__(self, network: Network, advance: Callable[[float], None]) -> None:
        self._network, self._advance = network, advance
        self.expected, self._left = math.inf, 1.0

    def __call__(self, pixels: Tensor) -> Tensor:
        passes = len(pixels) * (1 if pixels.requires_grad else _FORWARD)
        # It slows near the end, and so never stands still if there is more to do than expected.
        share = min(passes / self.expected, self._left / 10)
        self._left -= share
        self._advance(share)
        return self._network(pixels)

    def finish(self) -> None:
        self._advance(self._left)
