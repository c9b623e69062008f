"""The default outer loss."""

import copy
import math
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import require_fraction, require_not_negative, require_positive
from ibau_lightning.minimax.losses import Batch, OuterLoss
from ibau_lightning.minimax.problem import ANY_CLASS, Problem
from ibau_lightning.ranks import Network
from ibau_lightning.screening.margins import margin
from ibau_lightning.search.margins import attack_margin
from ibau_lightning.unlearning.augmentation import mirrorable, shifted
from ibau_lightning.unlearning.batches import Batches, Counts, Prepared, block_length
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.problem import UnlearningProblem
from ibau_lightning.unlearning.settings import Settings
from ibau_lightning.unlearning.transformations import safe_magnitudes

# Soft targets carry the original's ranking of all classes.
_TEMPERATURE = 4.0
# Under a δ, the penalty removes a backdoor. Distillation costs accuracy there, and has only to keep
# the image from going to a third class.
_DISTILLED_UNDER_DELTA = 0.15
# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0
# The real trigger may be stronger than δ. So δ is amplified at random: by up to the first number if
# it ascends, and up to the second if it comes from trigger inversion.
_AMPLIFICATION_ASCENDING, _AMPLIFICATION_INVERTED = 2.2, 3.0
# For the same reason, a suspected trigger must lower its target's log odds by this much.
_OVERSHOOT = 2.0
# A δ that hides the image must take its target's log odds down to this.
_HIDING_ODDS = -10.0
# Flagged images join a batch in this share of its size, and are pushed to this margin.
_FLAGGED_SHARE, _FLAGGED_MARGIN = 0.1, -4.0


class AnchoredLoss(OuterLoss):
    """Distils the original's prediction for x into f(x) and f(transformed x), and penalises δ.

    The penalty is on how far δ raises the log odds of its target. Images that screening has flagged
    are pushed away from their trigger's target.

    Args:
        batch_size: Images in a step; half as many of images over 64×64.
        perturbed: How many of them are changed; three in four by default. If that leaves less than
            a sixth unchanged, more are added.
        weight: The weight of a changed image beside an unchanged one.
        suspect_weight: Added to that for a δ that is a suspected trigger.
        label_share: The share of the loss that is against the label, and not the original's logits.
        amplify: Use each δ at random strengths, up to two or three times its own.
        noise_share: The share of the changed images that get image transformations in place of a δ.
        augment_below: With fewer clean images than this, blend them in pairs (mixup).
        denial: The weight of the penalty on δ for raising the logit of its target.
        fading: Over this last share of the schedule ever fewer images are changed, which wins
            accuracy back.

    Raises:
        InputError: If an argument is out of its range.
    """

    def __init__(
        self,
        *,
        batch_size: int = Settings.batch_size,
        perturbed: int | None = None,
        weight: float = 1.0,
        suspect_weight: float = 1.0,
        label_share: float = Settings.label_share,
        amplify: bool = True,
        noise_share: float = Settings.noise_share,
        augment_below: int = 1000,
        denial: float = Settings.denial,
        fading: float = Settings.fading,
    ) -> None:
        super().__init__(batch_size, -(-3 * batch_size // 4) if perturbed is None else perturbed)
        require_positive(weight=weight)
        require_fraction(label_share=label_share, noise_share=noise_share, fading=fading)
        require_not_negative(suspect_weight=suspect_weight, denial=denial)
        self.weight = weight
        self.suspect_weight = suspect_weight
        self.label_share = label_share
        self.amplify = amplify
        self.noise_share = noise_share
        self.augment_below = augment_below
        self.denial = denial
        self.fading = fading
        self._batches = Batches(augment_below)

    def fitted(self, problem: Problem, steps: int) -> Self:
        labels, draws = problem.clean.labels, steps * problem.affordable(self.batch_size)
        present = labels.bincount(minlength=problem.num_classes) > 0
        fitted = copy.copy(self)
        fitted._batches = Batches(self.augment_below, taught=present & problem.clean.labelled)
        # Each of these costs forward passes that a short run would not earn back.
        if draws > 5000:
            fitted._batches.mirrorable = mirrorable(problem)
        if draws > 1000:
            fitted._batches.magnitudes = safe_magnitudes(problem, min(48, draws // 125))
        return fitted

    def deltas_wanted(self, problem: UnlearningProblem) -> int:
        return self._counts(problem).attacked

    def __call__(self, problem: UnlearningProblem, found: Candidates, original: Network) -> Batch:
        step = self._batches.for_step(problem, self._counts(problem), original)
        attack = _Attack(self, problem, step, found)
        flagged, unlearning = _draw_flagged(problem, step)
        attacked, size = step.counts.attacked, len(step.pixels)
        # Up to 1, the strength sets how many images are changed, and beyond that their weight.
        boost = max(1, problem.strength)

        def loss(deltas: Tensor) -> Tensor:
            pixels = torch.cat([attack.pixels(deltas), step.pixels[attacked:], flagged])
            logits, flagged_logits = problem.network(pixels).split([size, len(flagged)])
            first, transformed, clean = self._errors(step, logits).split([*step.counts])
            changed = attack.loss(logits[:attacked], first) + self.weight * transformed.sum()
            total = boost * changed + clean.sum()
            return (total + unlearning(flagged_logits) if len(flagged) else total) / size

        def delta_terms(network: Network, deltas: Tensor) -> Tensor:
            logits = network(attack.pixels(deltas))
            return boost * attack.loss(logits, self._errors(step, logits)) / size

        return Batch(loss, delta_terms=delta_terms)

    def _errors(self, step: Prepared, logits: Tensor) -> Tensor:
        """The distillation loss of the step's first images, given their logits."""
        rows = slice(len(logits))
        soft = _divergence(
            logits / _TEMPERATURE, (step.teacher_logits[rows] / _TEMPERATURE).softmax(1)
        )
        hard = _divergence(logits, step.soft_labels[rows])
        return (_TEMPERATURE**2 * soft).lerp(hard, self.label_share)

    def _counts(self, problem: UnlearningProblem) -> Counts:
        changed = problem.affordable(self.perturbed)
        size = max(problem.affordable(self.batch_size), math.ceil(changed * 6 / 5), 2)
        length = block_length(problem, size)
        middle = problem.steps_left + problem.step_in_round % length - (length - 1) / 2
        share = middle / problem.total_steps / max(self.fading, 1e-9)
        changed = math.ceil(changed * min(1, problem.strength) * min(1, max(0, share)))
        transformed = int(self.noise_share * changed)
        attacked = max(1, changed - transformed)
        return Counts(attacked, transformed, size - attacked - transformed)


class _Attack:
    """The images of a step that get a δ from the bank, and their part of the loss."""

    def __init__(
        self, loss: AnchoredLoss, problem: UnlearningProblem, step: Prepared, found: Candidates
    ) -> None:
        count = step.counts.attacked
        self._found, self._rows = found.repeated(count)
        self._ball, self._shifts, found = problem.ball, step.delta_shifts, self._found
        # A δ that works on one source class only needs an image of that class.
        members = (found.sources[:, None] == problem.clean.labels) + 1e-9
        suited = torch.multinomial(members, 1, generator=problem.generator)[:, 0]
        any_class = found.sources == ANY_CLASS
        self._classes = step.classes[:count].where(any_class, found.sources)
        self._hosts = step.pixels[:count].where(
            any_class[:, None, None, None], problem.clean.pixels(suited)
        )
        self._suspicion = found.weights.clamp(max=1)
        exponents = problem.uniform(count) * loss.amplify
        largest = torch.where(found.moving, _AMPLIFICATION_ASCENDING, _AMPLIFICATION_INVERTED)
        self._amplification = (largest.to(exponents) ** exponents)[:, None, None, None]
        self._denial = loss.denial
        self._odds_before = attack_margin(step.teacher_logits[:count], self._classes, found.targets)
        self._weights = loss.weight + loss.suspect_weight * self._suspicion

    def pixels(self, deltas: Tensor) -> Tensor:
        deltas = deltas.index_select(0, self._rows)
        added = self._ball.project(self._amplification * shifted(deltas, self._shifts))
        additive = self._found.are("additive")[:, None, None, None]
        return self._found.act(self._hosts, added.where(additive, deltas))

    def loss(self, logits: Tensor, errors: Tensor) -> Tensor:
        targets, keeps_label = self._found.targets, self._found.are("keeps_label")
        odds, misled = attack_margin(logits, self._classes, targets), targets != self._classes
        # Distillation is content once the target is unlikely, even if δ raised it a thousandfold.
        raised = (odds - self._odds_before + _OVERSHOOT * self._suspicion).relu()
        kept = _DISTILLED_UNDER_DELTA * _capped(errors) + self._denial * _capped(raised * misled)
        hidden = _capped(misled * F.softplus(odds - _HIDING_ODDS))
        return (self._weights * kept.where(keeps_label, hidden)).sum()


def _draw_flagged(problem: UnlearningProblem, step: Prepared) -> tuple[Tensor, Network]:
    """Some flagged images, evenly over the targets, and their loss as a function of logits."""
    if problem.flagged is None:
        return step.pixels[:0], torch.sum
    images, targets, corrected = problem.flagged
    chances = 1 / corrected.new_zeros(problem.num_classes).index_add(0, targets, corrected.sum(1))
    count = math.ceil(_FLAGGED_SHARE * len(step.pixels))
    rows = torch.multinomial(chances[targets], count, True, generator=problem.generator)

    def loss(logits: Tensor) -> Tensor:
        excess = margin(logits, targets[rows]) - _FLAGGED_MARGIN
        others = logits.scatter(1, targets[rows, None], -1e4).log_softmax(1)
        relabelling = F.kl_div(others, corrected[rows], reduction="sum")
        total = 2 * F.softplus(excess).sum() + relabelling
        return total * min(1, problem.strength) ** 0.5

    return images.pixels(rows), loss


def _divergence(logits: Tensor, probabilities: Tensor) -> Tensor:
    return F.kl_div(logits.log_softmax(1), probabilities, reduction="none").sum(1)


def _capped(values: Tensor) -> Tensor:
    return _SOFT_CAP * (values / _SOFT_CAP).log1p()
