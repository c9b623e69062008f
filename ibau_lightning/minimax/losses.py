"""The outer level: what the weights descend, given the δ that were found."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.minimax import variations
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.problem import Candidates, Problem, perturbed
from ibau_lightning.minimax.ranks import Network
from ibau_lightning.minimax.warps import warped

# At first, the network would escape δ by ignoring fine detail, and keep its backdoor.
_ROUNDS_BEFORE_NOISE = 2
# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0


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
        chosen = torch.multinomial(found.weights, self.perturbed, True, generator=problem.generator)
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
    ) -> None:
        super().__init__(batch_size, perturbed)
        require_positive(weight=weight)
        require_fraction(label_share=label_share, noise_share=noise_share)
        if not suspect_weight >= 0:
            raise InputError(f"suspect_weight={suspect_weight} is not allowed: give zero or more.")
        self.weight = weight
        self.suspect_weight = suspect_weight
        self.label_share = label_share
        self.amplify = amplify
        self.noise_share = noise_share
        self.augment_below = augment_below

    def __call__(self, problem: Problem, found: Candidates, original: Network) -> Loss:
        pixels, labels = problem.draw(self.batch_size)
        answers = pixels.new_zeros(len(labels), problem.num_classes).scatter(1, labels[:, None], 1)
        if len(problem.clean.labels) < self.augment_below:
            pixels, answers = variations.shifted_and_mixed(problem, pixels, answers)
        if self.label_share < 1:
            with torch.no_grad():
                answers = original(pixels).softmax(1).lerp(answers, self.label_share)

        chosen = self._choose(problem, found)
        # An unlearned backdoor costs no accuracy; robustness to noise or to an ordinary δ does.
        weights = self.weight + self.suspect_weight * found.weights[chosen]
        noisy = (
            int(self.noise_share * self.perturbed)
            if problem.quiet_rounds >= _ROUNDS_BEFORE_NOISE
            else 0
        )
        weights[:noisy] = self.weight
        moved = warped(pixels[: self.perturbed], found.warps[chosen])

        def loss(current: Tensor) -> Tensor:
            deltas = _deltas(found, current, chosen)
            if self.amplify:
                deltas = variations.amplified(problem, deltas)
            deltas = torch.cat([variations.noisy(problem, deltas[:noisy]), deltas[noisy:]])
            changed = perturbed(moved, problem.ball.project(deltas))
            clean, attacked = problem.network(torch.cat([pixels, changed])).split(len(pixels))
            errors = F.cross_entropy(attacked, answers[: self.perturbed], reduction="none")
            unlearning = (weights * _SOFT_CAP * (errors / _SOFT_CAP).log1p()).mean()
            return F.cross_entropy(clean, answers) + unlearning

        return loss
