"""The default outer loss."""

import copy
import math
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import require_fraction, require_not_negative, require_positive
from ibau_lightning.minimax.losses import Batch, OuterLoss
from ibau_lightning.minimax.problem import ANY_CLASS, Problem, perturbed
from ibau_lightning.ranks import Network
from ibau_lightning.search.margins import attack_margin
from ibau_lightning.search.variations import mirrorable, mixed, shifted
from ibau_lightning.unlearning.augmentation import clutter, varied
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.problem import UnlearningProblem

# Softer answers carry the original's ranking of all classes, which holds the network in place.
_TEMPERATURE = 3.0
# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0
# The real trigger is stronger than δ, or only resembles it. So a suspect δ is used at up to thrice
# its strength and must lower its target's log odds by 2, and a picture must take them to −10.
_MOST_AMPLIFIED = 3.0
_OVERSHOOT = 2.0
_DISOWNED = 10.0
_SURE_DENIAL = 4.0


class AnchoredLoss(OuterLoss):
    """Asks f(x) and f(x + δ) alike for the answer that the original network gives to x.

    Args:
        batch_size: Images in a step; half as many of images over 64×64.
        perturbed: How many of them are changed; three in four by default. If that leaves less than
            a quarter clean, more are added.
        weight: Weight of a changed image beside a clean one.
        suspect_weight: Added to that for a δ that is surely a backdoor.
        label_share: Share of the error that is against the true label, not the original answer.
        amplify: Use a suspect δ at random strengths, up to three times its own.
        noise_share: Share of the changed images that get random clutter in place of a δ.
        augment_below: With fewer clean images than this, blend them in pairs.
        denial: Weight of the term that asks δ to lower the odds of its target.
        fading: Over this last share of the schedule ever fewer images are changed, which wins
            accuracy back.
    """

    _answers: Tensor | None = None
    _taught: Tensor | None = None
    _mirrorable: Tensor | None = None

    def __init__(
        self,
        *,
        batch_size: int = 48,
        perturbed: int | None = None,
        weight: float = 1.0,
        suspect_weight: float = 1.0,
        label_share: float = 0.5,
        amplify: bool = True,
        noise_share: float = 0.55,
        augment_below: int = 1000,
        denial: float = 0.15,
        fading: float = 0.25,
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

    @torch.no_grad()
    def fitted(self, problem: Problem, steps: int) -> Self:
        fitted, labels = copy.copy(self), problem.clean.labels
        images_recur = 2 * len(labels) < steps * problem.affordable(self.batch_size)
        if images_recur:
            parts = torch.arange(len(labels), device=labels.device).split(self.batch_size)
            answers = torch.cat([problem.network(problem.clean.pixels(i)) for i in parts])
            fitted._mirrorable = mirrorable(problem, answers.argmax(1))
            fitted._answers = answers if len(labels) >= self.augment_below else None
        classes = torch.arange(problem.num_classes, device=labels.device)
        fitted._taught = (labels[:, None] == classes).any(0) & problem.clean.labelled
        return fitted

    def deltas_wanted(self, problem: UnlearningProblem) -> int:
        return self._counts(problem)[0]

    def __call__(self, problem: UnlearningProblem, found: Candidates, original: Network) -> Batch:
        counts = self._counts(problem)
        found, rows = found.repeated(counts[0])
        pixels, labels, answers, truth = self._draw(problem, found.sources, counts, original)
        hosts, others, clean = pixels.split(counts)
        scale = problem.strength**0.5
        cluttered = perturbed(others, problem.ball.project(clutter(problem, others) * scale))

        suspicion = found.weights.clamp(max=1)
        sure = suspicion[:, None, None, None]
        amplified = _MOST_AMPLIFIED ** (problem.uniform(len(hosts), 1, 1, 1) * self.amplify)
        strengths = scale + (amplified - scale) * sure
        additive, keeps_label = found.are("additive")[:, None, None, None], found.are("keeps_label")
        own, misled = labels[: len(hosts)], found.targets != labels[: len(hosts)]
        before = attack_margin(answers[: len(hosts)], own, found.targets)
        drifts = []

        def loss(deltas: Tensor) -> Tensor:
            deltas = deltas.index_select(0, rows)
            added = problem.ball.project(varied(problem, deltas, sure) * strengths)
            changed = found.act(hosts, added.where(additive, deltas))
            logits = problem.network(torch.cat([changed, cluttered, clean]))
            drifts.append(_drift(logits.detach(), answers)[-len(clean) :].mean())
            errors, noisy, anchored = self._errors(logits, answers, truth).split(counts)

            after = attack_margin(logits[: len(hosts)], own, found.targets)
            errors = errors.where(keeps_label, misled * F.softplus(after + _DISOWNED))
            # The error is content once the target is unlikely, even if δ raised it a thousandfold.
            raised = misled * keeps_label * (after - before + _OVERSHOOT * suspicion).relu()
            weights = self.weight + self.suspect_weight * suspicion
            denials = self.denial * (1 + _SURE_DENIAL * suspicion)
            unlearning = weights * (_capped(errors) + denials * _capped(raised))
            return (unlearning.sum() + self.weight * noisy.sum() + anchored.sum()) / len(logits)

        return Batch(loss, drifts.pop)

    def _counts(self, problem: UnlearningProblem) -> list[int]:
        """Images that get a δ, that get clutter, and that stay clean."""
        changed = problem.affordable(self.perturbed)
        size = max(problem.affordable(self.batch_size), math.ceil(changed * 4 / 3))
        changed = math.ceil(changed * min(1, problem.remaining / max(self.fading, 1e-9)))
        noisy = int(self.noise_share * changed)
        attacked = max(1, changed - noisy)
        return [attacked, noisy, max(1, size - attacked - noisy)]

    def _draw(
        self, problem: Problem, sources: Tensor, counts: list[int], original: Network
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Images, their labels, the original's answers, and what the labels make of those."""
        labels, size = problem.clean.labels, sum(counts)
        index = problem.shuffled(len(labels)).repeat(-(-size // len(labels)))[:size]
        members = (sources[:, None] == labels) + 1e-9
        suited = torch.multinomial(members, 1, generator=problem.generator)[:, 0]
        index[: len(sources)] = index[: len(sources)].where(sources == ANY_CLASS, suited)
        few = len(labels) < self.augment_below
        labels, pixels = labels[index], problem.clean.pixels(index)
        truth = pixels.new_zeros(size, problem.num_classes).scatter(1, labels[:, None], 1)
        # Stored answers are exact only for an image as it is, so those that measure drift stay so.
        moved = size if self._answers is None else size - counts[2]
        changed = shifted(problem, pixels)
        if self._mirrorable is not None:
            chosen = self._mirrorable[labels] & (problem.uniform(size) < 0.5)
            changed = changed.flip(3).where(chosen[:, None, None, None], changed)
        pixels = torch.cat([changed[:moved], pixels[moved:]])
        if few:
            pixels, truth = mixed(problem, pixels, truth)
        with torch.no_grad():
            answers = original(pixels) if self._answers is None else self._answers[index]
        if self._taught is not None:
            # A class without images keeps its probability, or every label would count against it.
            kept = answers.softmax(1) * ~self._taught
            truth = kept + truth * (1 - kept.sum(1, keepdim=True)).clamp(min=0)
        return pixels, labels, answers, truth

    def _errors(self, logits: Tensor, answers: Tensor, truth: Tensor) -> Tensor:
        softened = _TEMPERATURE**2 * _divergence(logits / _TEMPERATURE, answers / _TEMPERATURE)
        wrongness = F.kl_div(logits.log_softmax(1), truth, reduction="none").sum(1)
        return softened.lerp(wrongness, self.label_share)


def _divergence(logits: Tensor, answers: Tensor) -> Tensor:
    return F.kl_div(logits.log_softmax(1), answers.softmax(1), reduction="none").sum(1)


def _drift(logits: Tensor, answers: Tensor) -> Tensor:
    return 2 * _divergence(logits / 2, answers / 2)


def _capped(values: Tensor) -> Tensor:
    return _SOFT_CAP * (values / _SOFT_CAP).log1p()
