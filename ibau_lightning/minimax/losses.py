"""The outer level: what the weights descend, given the δ that were found."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import (
    InputError,
    require_fraction,
    require_not_negative,
    require_positive,
)
from ibau_lightning.minimax import imprints, variations
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import Candidates, Problem, perturbed
from ibau_lightning.minimax.shrinking import attack_margin, class_margin
from ibau_lightning.minimax.warps import warped
from ibau_lightning.ranks import Network

# At first, the network would escape δ by ignoring fine detail, and keep its backdoor.
_ROUNDS_BEFORE_NOISE = 2
# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0
_LEAST_TOTAL = 1.0
# In log odds. The real trigger is stronger than δ, so merely cancelling δ would leave some of it.
_OVERSHOOT = 2.0
_IMPRINTS = 3
_IMPRINT_MARGIN = 10.0
_IMPRINT_WEIGHT = 0.04
# Over this last share of the schedule the unlearning fades, and the clean term wins accuracy back.
_FADING_SHARE = 0.6


class OuterLoss(ABC):
    """Draws one batch, and gives its loss as a function of the current δ."""

    def __init__(self, batch_size: int, perturbed: int) -> None:
        require_positive(batch_size=batch_size, perturbed=perturbed)
        if perturbed > batch_size:
            raise InputError(f"perturbed={perturbed} exceeds batch_size={batch_size}: lower it.")
        self.batch_size = batch_size
        self.perturbed = perturbed

    @abstractmethod
    def __call__(self, problem: Problem, found: Candidates, original: Network) -> Loss:
        """`original` is the network as it was before the first step."""

    def _choose(self, problem: Problem, found: Candidates) -> Tensor:
        """One candidate for each perturbed image, in proportion to the weights."""
        chances = found.weights
        if found.crowded:  # Each target in equal parts, or the plainest backdoors would take all.
            totals = ((found.targets[:, None] == found.targets) * chances).sum(1)
            chances = chances / totals.clamp(min=_LEAST_TOTAL)
        chosen = torch.multinomial(chances, self.perturbed, True, generator=problem.generator)
        chosen[-1] = 0  # This round's best is always there, or the indirect term could vanish.
        return chosen


def _deltas(found: Candidates, current: Tensor, chosen: Tensor) -> Tensor:
    return torch.cat([current, found.deltas[found.current :]]).index_select(0, chosen)


class PerturbedCrossEntropy(OuterLoss):
    """The paper's H: the mean cross-entropy of f(x + δ).

    Args:
        batch_size: Images in a step.
        perturbed: How many of them get δ; all by default.
        clip: Keep x + δ inside [0, 1].
    """

    def __init__(
        self, *, batch_size: int = 100, perturbed: int | None = None, clip: bool = True
    ) -> None:
        super().__init__(batch_size, batch_size if perturbed is None else perturbed)
        self.clip = clip

    def __call__(self, problem: Problem, found: Candidates, original: Network) -> Loss:
        pixels, labels = problem.draw(self.batch_size)

        chosen = self._choose(problem, found)

        def loss(current: Tensor) -> Tensor:
            changed = perturbed(
                pixels[: self.perturbed], _deltas(found, current, chosen), self.clip
            )
            logits = problem.network(torch.cat([changed, pixels[self.perturbed :]]))
            return F.cross_entropy(logits, labels)

        return loss


class AnchoredLoss(OuterLoss):
    """Asks f(x) and f(x + δ) alike for the answer that the original network gives to x.

    Args:
        batch_size: Clean images in a step.
        perturbed: How many of them also pass with a δ.
        weight: Weight of the perturbed term beside the clean one.
        suspect_weight: Added to that for a δ that is surely a backdoor.
        label_share: Share of the true label in the answer; the rest is the original prediction.
        amplify: Use each δ at random strengths above its own.
        noise_share: Share of the perturbed images that get mostly noise, late in the run.
        augment_below: With fewer clean images than this, shift them and blend them in pairs.
        denial: Weight of the term that asks δ to lower the odds of its target.
    """

    def __init__(
        self,
        *,
        batch_size: int = 32,
        perturbed: int = 24,
        weight: float = 0.15,
        suspect_weight: float = 0.6,
        label_share: float = 0.4,
        amplify: bool = True,
        noise_share: float = 0.5,
        augment_below: int = 1000,
        denial: float = 0.06,
    ) -> None:
        super().__init__(batch_size, perturbed)
        require_positive(weight=weight)
        require_fraction(label_share=label_share, noise_share=noise_share)
        require_not_negative(suspect_weight=suspect_weight, denial=denial)
        self.weight = weight
        self.suspect_weight = suspect_weight
        self.label_share = label_share
        self.amplify = amplify
        self.noise_share = noise_share
        self.augment_below = augment_below
        self.denial = denial

    def __call__(self, problem: Problem, found: Candidates, original: Network) -> Loss:
        pixels, labels = problem.draw(self.batch_size)
        answers = pixels.new_zeros(len(labels), problem.num_classes).scatter(1, labels[:, None], 1)
        if len(problem.clean.labels) < self.augment_below:
            pixels, answers = variations.shifted_and_mixed(problem, pixels, answers)
        with torch.no_grad():
            answers = original(pixels).softmax(1).lerp(answers, self.label_share)
        pictures = pixels[:0]
        if found.imprints is not None:
            pictures = imprints.varied(problem, found.imprints, _IMPRINTS)

        chosen = self._choose(problem, found)
        # An unlearned backdoor costs no accuracy; robustness to noise or to an ordinary δ does.
        weights = self.weight + self.suspect_weight * found.weights[chosen]
        # With several backdoors, noise that is turned away from one target lands on another.
        calm = problem.quiet_rounds >= _ROUNDS_BEFORE_NOISE and not found.crowded
        noisy = int(self.noise_share * self.perturbed) if calm else 0
        weights[:noisy] = self.weight
        moved = warped(pixels[: self.perturbed], found.warps[chosen])

        def loss(current: Tensor) -> Tensor:
            deltas = _deltas(found, current, chosen)
            if self.amplify:
                deltas = variations.amplified(problem, deltas)
            deltas = torch.cat([variations.noisy(problem, deltas[:noisy]), deltas[noisy:]])
            changed = perturbed(moved, problem.ball.project(deltas))
            parts = [pixels, changed, pictures]
            clean, attacked, whole = problem.network(torch.cat(parts)).split([*map(len, parts)])
            errors = F.cross_entropy(attacked, answers[: self.perturbed], reduction="none")
            gains = _gains(clean, attacked, labels, found.targets[chosen])
            unlearning = (weights * _capped(errors) + self.denial * _capped(gains)).mean()
            if len(whole):
                unlearning = unlearning + _IMPRINT_WEIGHT * _disowning(whole, found.imprinted)
            strength = min(1, problem.remaining / _FADING_SHARE)
            return F.cross_entropy(clean, answers) + strength * unlearning

        return loss


def _capped(values: Tensor) -> Tensor:
    return _SOFT_CAP * (values / _SOFT_CAP).log1p()


def _gains(clean: Tensor, attacked: Tensor, labels: Tensor, targets: Tensor) -> Tensor:
    """How far δ is from lowering the log odds of its target.

    Cross-entropy is content once the target is unlikely, even if δ raised it a thousandfold.
    """
    clean, labels = clean[: len(attacked)], labels[: len(attacked)]
    gains = attack_margin(attacked, labels, targets) - attack_margin(clean, labels, targets)
    return (gains + _OVERSHOOT).relu() * (targets != labels)


def _disowning(logits: Tensor, target: int) -> Tensor:
    """Low when `target` is far from the answer, since the real picture only resembles these."""
    return F.softplus(class_margin(logits, target) + _IMPRINT_MARGIN).mean()
