"""The default outer loss."""

import copy
import math
from functools import partial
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
from ibau_lightning.unlearning.augmentation import mirrorable, varied
from ibau_lightning.unlearning.batches import Batches, Counts, Prepared, block_length
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.problem import UnlearningProblem
from ibau_lightning.unlearning.settings import Settings
from ibau_lightning.unlearning.transformations import safe_magnitudes

# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0
# The real trigger is stronger than δ, or only resembles it. So a suspected trigger must lower its
# target's log odds by the first number. A δ that hides the image must take them to the second.
_OVERSHOOT, _HIDING_ODDS = 2.0, -10.0


class AnchoredLoss(OuterLoss):
    """Distils the original network's prediction for x into f(x), f(x + δ) and f(augmented x).

    Images that screening has flagged are instead pushed away from their trigger's target.

    Args:
        batch_size: Images in a step; half as many of images over 64×64.
        perturbed: How many of them are changed; five in six by default. If that leaves less than a
            sixth unchanged, more are added.
        weight: The weight of a changed image beside an unchanged one.
        suspect_weight: Added to that for a δ that is a suspected trigger.
        label_share: The share of the loss that is against the label, and not the original's logits.
        amplify: Use a suspected trigger at random strengths, up to three times its own.
        noise_share: The share of the changed images that get random augmentation in place of a δ.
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
        weight: float = Settings.weight,
        suspect_weight: float = 1.0,
        label_share: float = Settings.label_share,
        amplify: bool = True,
        noise_share: float = Settings.noise_share,
        augment_below: int = 1000,
        denial: float = Settings.denial,
        fading: float = Settings.fading,
    ) -> None:
        super().__init__(batch_size, -(-5 * batch_size // 6) if perturbed is None else perturbed)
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
        errors = partial(self._errors, problem, step)
        flagged, unlearning = _draw_flagged(problem, step)
        counts, drifts = step.counts, []
        attacked, size = counts.attacked, len(step.pixels)

        def loss(deltas: Tensor) -> Tensor:
            pixels = torch.cat([attack.pixels(deltas), step.pixels[attacked:], flagged])
            logits, flagged_logits = problem.network(pixels).split([size, len(flagged)])
            last = slice(-counts.unchanged, None)
            drifts.append(_drift(logits[last].detach(), step.teacher_logits[last]))
            changed = counts.noisy + counts.transformed
            first, augmented, clean = errors(logits).split(
                [attacked, changed, size - attacked - changed]
            )
            total = attack.loss(logits[:attacked], first) + self.weight * augmented.sum()
            total = total + clean.sum()
            return (total + unlearning(flagged_logits) if len(flagged) else total) / size

        def delta_terms(network: Network, deltas: Tensor) -> Tensor:
            logits = network(attack.pixels(deltas))
            return attack.loss(logits, errors(logits)) / size

        return Batch(loss, drifts.pop, delta_terms)

    def _errors(self, problem: UnlearningProblem, step: Prepared, logits: Tensor) -> Tensor:
        """The distillation loss of the step's first images, given their logits."""
        temperature, rows = problem.settings.temperature, slice(len(logits))
        soft = temperature**2 * _divergence(logits, step.teacher_logits[rows], temperature)
        hard = F.kl_div(logits.log_softmax(1), step.soft_labels[rows], reduction="none").sum(1)
        return soft.lerp(hard, self.label_share)

    def _counts(self, problem: UnlearningProblem) -> Counts:
        changed = problem.affordable(self.perturbed)
        size = max(problem.affordable(self.batch_size), math.ceil(changed * 6 / 5), 2)
        length = block_length(problem, size)
        middle = problem.steps_left + problem.step_in_round % length - (length - 1) / 2
        share = middle / problem.total_steps / max(self.fading, 1e-9)
        changed = math.ceil(changed * min(1, problem.strength) * min(1, max(0, share)))
        augmented = int(self.noise_share * changed)
        attacked, transformed = max(1, changed - augmented), round(0.4 * augmented)
        clean = size - attacked - augmented
        return Counts(attacked, augmented - transformed, transformed, clean // 2, -(-clean // 2))


class _Attack:
    """The images of a step that get a δ from the bank, and their part of the loss."""

    def __init__(
        self, loss: AnchoredLoss, problem: UnlearningProblem, step: Prepared, found: Candidates
    ) -> None:
        count, settings = step.counts.attacked, problem.settings
        self._found, self._rows = found.repeated(count)
        self._ball, self._variations, found = problem.ball, step.variations, self._found
        # A δ that works on one source class only needs an image of that class.
        members = (found.sources[:, None] == problem.clean.labels) + 1e-9
        suited = torch.multinomial(members, 1, generator=problem.generator)[:, 0]
        any_class = found.sources == ANY_CLASS
        self._classes = step.classes[:count].where(any_class, found.sources)
        self._hosts = step.pixels[:count].where(
            any_class[:, None, None, None], problem.clean.pixels(suited)
        )
        self._suspicion = suspicion = found.weights.clamp(max=1)
        usual = settings.amplification * problem.strength**0.5
        amplified = settings.suspect_amplification ** (problem.uniform(count) * loss.amplify)
        self._strengths = (usual + (amplified - usual) * suspicion)[:, None, None, None]
        self._odds_before = attack_margin(step.teacher_logits[:count], self._classes, found.targets)
        self._weights = loss.weight + loss.suspect_weight * suspicion
        self._penalties = loss.denial * (1 + settings.suspect_penalty * suspicion)

    def pixels(self, deltas: Tensor) -> Tensor:
        deltas = deltas.index_select(0, self._rows)
        changed = varied(deltas, self._suspicion[:, None, None, None], *self._variations)
        added = self._ball.project(changed * self._strengths)
        additive = self._found.are("additive")[:, None, None, None]
        return self._found.act(self._hosts, added.where(additive, deltas))

    def loss(self, logits: Tensor, errors: Tensor) -> Tensor:
        targets, keeps_label = self._found.targets, self._found.are("keeps_label")
        odds, misled = attack_margin(logits, self._classes, targets), targets != self._classes
        errors = errors.where(keeps_label, misled * F.softplus(odds - _HIDING_ODDS))
        # Distillation is content once the target is unlikely, even if δ raised it a thousandfold.
        raised = (odds - self._odds_before + _OVERSHOOT * self._suspicion).relu()
        penalties = self._penalties * _capped(raised * (misled & keeps_label))
        return (self._weights * (_capped(errors) + penalties)).sum()


def _draw_flagged(problem: UnlearningProblem, step: Prepared) -> tuple[Tensor, Network]:
    """Some flagged images, evenly over the targets, and their loss as a function of logits."""
    if problem.flagged is None:
        return step.pixels[:0], torch.sum
    images, targets, corrected = problem.flagged
    chances = 1 / corrected.new_zeros(problem.num_classes).index_add(0, targets, corrected.sum(1))
    count = math.ceil(problem.settings.flagged_share * len(step.pixels))
    rows = torch.multinomial(chances[targets], count, True, generator=problem.generator)

    def loss(logits: Tensor) -> Tensor:
        excess = margin(logits, targets[rows]) - problem.settings.flagged_margin
        others = logits.scatter(1, targets[rows, None], -1e4).log_softmax(1)
        relabelling = F.kl_div(others, corrected[rows], reduction="sum")
        total = problem.settings.flagged_weight * F.softplus(excess).sum() + relabelling
        return total * min(1, problem.strength)

    return images.pixels(rows), loss


def _divergence(logits: Tensor, teacher: Tensor, temperature: float) -> Tensor:
    student, teacher = (logits / temperature).log_softmax(1), (teacher / temperature).softmax(1)
    return F.kl_div(student, teacher, reduction="none").sum(1)


def _drift(logits: Tensor, teacher: Tensor) -> Tensor:
    """The divergence once the logits have the teacher's scale, which changes no prediction."""
    logits = logits * (teacher.std(1).mean() / logits.std(1).mean().clamp(min=1e-12))
    return 2 * _divergence(logits, teacher, 2).mean()


def _capped(values: Tensor) -> Tensor:
    return _SOFT_CAP * (values / _SOFT_CAP).log1p()
