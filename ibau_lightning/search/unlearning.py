"""The default outer loss."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import require_fraction, require_not_negative, require_positive
from ibau_lightning.minimax.balls import l2_scale, norms, unit
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED, Candidates, Problem, perturbed
from ibau_lightning.ranks import Network
from ibau_lightning.search import variations
from ibau_lightning.search.margins import attack_margin

# Softer answers carry the original's ranking of all classes, which holds the network in place.
_TEMPERATURE = 2.0
# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0
# In log odds. The real trigger is stronger than δ, so merely cancelling δ would leave some of it.
_OVERSHOOT = 2.0
_MOST_AMPLIFIED = 3.0
# Over this last share of the schedule the unlearning fades, and the clean term wins accuracy back.
_FADING_SHARE = 0.6


class AnchoredLoss(OuterLoss):
    """Asks f(x) and f(x + δ) alike for the answer that the original network gives to x.

    Args:
        batch_size: Clean images in a step.
        perturbed: How many of them also pass with a δ.
        weight: Weight of the perturbed term beside the clean one.
        suspect_weight: Added to that for a δ that is surely a backdoor.
        label_share: Share of the true label in the answer; the rest is the original prediction.
        amplify: Use each added δ at random strengths, up to three times its own.
        noise_share: Share of the perturbed images that also get noise.
        augment_below: With fewer clean images than this, shift them and blend them in pairs.
        denial: Weight of the term that asks δ to lower the odds of its target.
    """

    def __init__(
        self,
        *,
        batch_size: int = 32,
        perturbed: int = 28,
        weight: float = 0.15,
        suspect_weight: float = 0.6,
        label_share: float = 0.15,
        amplify: bool = True,
        noise_share: float = 0.36,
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
        chosen = self._choose(problem, found)
        pixels, labels = self._draw(problem, found.sources[chosen])
        answers = pixels.new_zeros(len(labels), problem.num_classes).scatter(1, labels[:, None], 1)
        if len(problem.clean.labels) < self.augment_below:
            pixels, answers = variations.shifted_and_mixed(problem, pixels, answers)
        with torch.no_grad():
            answers = (original(pixels) / _TEMPERATURE).softmax(1).lerp(answers, self.label_share)

        targets, weights = found.targets[chosen], found.weights[chosen]
        additive, keeps_label = found.traits(chosen)
        first = slice(self.perturbed)
        noisy = int(self.noise_share * self.perturbed)
        noise = problem.ball.project(variations.clutter(problem, noisy))
        weights[:noisy], keeps_label[:noisy] = NW, True

        def loss(current: Tensor) -> Tensor:
            deltas = self._deltas(found, current, chosen)
            deltas = torch.where(additive[:, None, None, None], self._varied(problem, deltas), deltas)
            changed = found.act(pixels[first], deltas, chosen)
            changed = torch.cat([perturbed(pixels[:noisy], noise + NB * (changed - pixels[first])[:noisy] * additive[:noisy, None, None, None]), changed[noisy:]])
            logits = problem.network(torch.cat([pixels, changed]))
            clean, attacked = logits.split([len(pixels), len(changed)])
            before, after = (
                attack_margin(each, labels[first], targets) for each in (clean[first], attacked)
            )
            # Cross-entropy is content once the target is unlikely, even if δ raised it a thousandfold.
            gains = (after - before + _OVERSHOOT).relu() * (targets != labels[first])
            denied = F.softplus(after + DENY) * (targets != labels[first])
            errors = torch.where(keeps_label, _divergence(attacked, answers[first]), denied * DW)
            terms = (self.weight + self.suspect_weight * weights) * _capped(errors)
            terms = terms + self.denial * _capped(gains) * keeps_label * (torch.arange(len(gains)) >= noisy)
            strength = min(1, problem.remaining / _FADING_SHARE)
            return _divergence(clean, answers).mean() + strength * terms.mean()

        return loss

    def _draw(self, problem: Problem, sources: Tensor) -> tuple[Tensor, Tensor]:
        """Clean images, of which the first are of the classes that their δ work on."""
        labels = problem.clean.labels
        index = problem.shuffled(len(labels)).repeat(-(-self.batch_size // len(labels)))
        members = (sources[:, None] == labels) + 1e-9
        suited = torch.multinomial(members, 1, generator=problem.generator)[:, 0]
        suited = torch.where(sources == ANY_CLASS, index[: self.perturbed], suited)
        index = torch.cat([suited, index[self.perturbed : self.batch_size]])
        return problem.clean.pixels(index), labels[index]

    def _varied(self, problem: Problem, deltas: Tensor) -> Tensor:
        if self.amplify:
            deltas = deltas * _MOST_AMPLIFIED ** problem.uniform(len(deltas), 1, 1, 1)
        return problem.ball.project(deltas)


NW = 0.7
NB = 0.0
DENY = 6.0
DW = 0.5


def _divergence(logits: Tensor, answers: Tensor) -> Tensor:
    guesses = (logits / _TEMPERATURE).log_softmax(1)
    return _TEMPERATURE * F.kl_div(guesses, answers, reduction="none").sum(1)


def _capped(values: Tensor) -> Tensor:
    return _SOFT_CAP * (values / _SOFT_CAP).log1p()
