"""The default outer loss."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import require_fraction, require_not_negative, require_positive
from ibau_lightning.minimax.hypergradient import Loss
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import ANY_CLASS, Candidates, Problem, perturbed
from ibau_lightning.ranks import Network
from ibau_lightning.search import variations
from ibau_lightning.search.margins import attack_margin

# Softer answers carry the original's ranking of all classes, which holds the network in place.
_TEMPERATURE = 2.0
# A confident answer hides most of the logits, so they are also compared directly. Each image then
# says more about where the network was, which saves about half a point of accuracy. The term is so
# stiff that plain SGD would diverge on it, so only paced steps get it.
_LOGIT_WEIGHT = 3.5
# A backdoor's margin can be in the hundreds, which would drown out every other image.
_SOFT_CAP = 5.0
# The real trigger is stronger than δ, or only resembles it. So δ is used at up to thrice
# its strength and must lower its target's log odds by 2, and a picture must take them to −10.
_MOST_AMPLIFIED = 3.0
_OVERSHOOT = 2.0
_DISOWNED = 10.0
# Robustness to noise costs almost no accuracy, so it weighs nearly as much as a sure backdoor.
_NOISE_WEIGHT = 0.7
# What is left of δ under the noise, since a search finds only a fragment of a broad trigger.
_FRAGMENT = 0.25
# Over this last share of the schedule the unlearning fades, and the clean term wins accuracy back.
_FADING_SHARE = 0.6


class AnchoredLoss(OuterLoss):
    """Asks f(x) and f(x + δ) alike for the answer that the original network gives to x.

    Args:
        batch_size: Clean images in a step; half as many of images over 64×64.
        perturbed: How many of them also pass with a δ; seven in eight by default.
        weight: Weight of the perturbed term beside the clean one.
        suspect_weight: Added to that for a δ that is surely a backdoor.
        label_share: Share of the error that is against the true label, not the original answer.
        amplify: Use each added δ at random strengths, up to three times its own.
        noise_share: Share of the perturbed images that get mostly random colours. That covers
            weak triggers, which no search can tell from an honest feature.
        augment_below: With fewer clean images than this, shift them and blend them in pairs, and
            never press harder on a sure backdoor.
        denial: Weight of the term that asks δ to lower the odds of its target.
    """

    def __init__(
        self,
        *,
        batch_size: int = 32,
        perturbed: int | None = None,
        weight: float = 0.15,
        suspect_weight: float = 0.6,
        label_share: float = 0.15,
        amplify: bool = True,
        noise_share: float = 0.33,
        augment_below: int = 1000,
        denial: float = 0.15,
    ) -> None:
        super().__init__(batch_size, -(-7 * batch_size // 8) if perturbed is None else perturbed)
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
        count = problem.affordable(self.perturbed)
        chosen = self._choose(problem, found, count)
        pixels, labels = self._draw(problem, found.sources[chosen])
        truth = pixels.new_zeros(len(labels), problem.num_classes).scatter(1, labels[:, None], 1)
        few = len(problem.clean.labels) < self.augment_below
        if few:
            pixels, truth = variations.shifted_and_mixed(problem, pixels, truth)
        with torch.no_grad():
            answers = original(pixels)
        variance = _centred(answers).var(0, correction=0).mean().clamp(min=1)

        def error(logits: Tensor) -> Tensor:
            """For the first images, as many as there are logits."""
            own = answers[: len(logits)]
            wrongness = F.cross_entropy(logits, truth[: len(logits)], reduction="none")
            mismatch = _centred(logits - own).square().mean(1) / variance
            softened = _divergence(logits, own).lerp(wrongness, self.label_share)
            return softened + problem.paced * _LOGIT_WEIGHT * mismatch

        noisy = torch.arange(count, device=labels.device) < int(self.noise_share * count)
        noise = problem.ball.project(variations.clutter(problem, count))
        additive = found.are("additive")[chosen, None, None, None]
        keeps_label = found.are("keeps_label")[chosen] | noisy
        strengths = _MOST_AMPLIFIED ** (problem.uniform(count, 1, 1, 1) * self.amplify)
        suspicion, targets = found.weights[chosen].clamp(max=1), found.targets[chosen]
        weights = self.weight + self.suspect_weight * suspicion.masked_fill(noisy, _NOISE_WEIGHT)
        denials = self.denial * keeps_label * torch.where(noisy, suspicion, 1)
        hosts, misled = pixels[:count], targets != labels[:count]

        def loss(current: Tensor) -> Tensor:
            deltas = self._deltas(found, current, chosen)
            deltas = torch.where(additive, problem.ball.project(deltas * strengths), deltas)
            cluttered = perturbed(
                hosts, problem.ball.project(noise + _FRAGMENT * deltas * additive)
            )
            changed = cluttered.where(noisy[:, None, None, None], found.act(hosts, deltas, chosen))
            logits = problem.network(torch.cat([pixels, changed]))
            clean, attacked = logits.split([len(pixels), count])
            problem.measured["drift"] = _divergence(clean.detach(), answers).mean()
            # A few images are soon learned by heart, and then understate the drift.
            problem.measured["urgent"] = (found.weights.max() >= 1) & (not few)

            before, after = (
                attack_margin(each, labels[:count], targets) for each in (clean[:count], attacked)
            )
            errors = torch.where(
                keeps_label, error(attacked), misled * F.softplus(after + _DISOWNED)
            )
            # The error is content once the target is unlikely, even if δ raised it a thousandfold.
            gains = misled * (after - before + _OVERSHOOT).relu()
            unlearning = (weights * _capped(errors) + denials * _capped(gains)).mean()
            fading = min(1, problem.remaining / _FADING_SHARE)
            return error(clean).mean() + fading * problem.headroom * unlearning

        return loss

    def _draw(self, problem: Problem, sources: Tensor) -> tuple[Tensor, Tensor]:
        """Clean images, of which the first are of the classes that their δ work on."""
        labels, size = problem.clean.labels, problem.affordable(self.batch_size)
        index = problem.shuffled(len(labels)).repeat(-(-size // len(labels)))[:size]
        members = (sources[:, None] == labels) + 1e-9
        suited = torch.multinomial(members, 1, generator=problem.generator)[:, 0]
        index[: len(sources)] = index[: len(sources)].where(sources == ANY_CLASS, suited)
        return problem.clean.pixels(index), labels[index]


def _divergence(logits: Tensor, answers: Tensor) -> Tensor:
    guesses, chances = (logits / _TEMPERATURE).log_softmax(1), (answers / _TEMPERATURE).softmax(1)
    return _TEMPERATURE * F.kl_div(guesses, chances, reduction="none").sum(1)


def _centred(logits: Tensor) -> Tensor:
    return logits - logits.mean(1, keepdim=True)


def _capped(values: Tensor) -> Tensor:
    return _SOFT_CAP * (values / _SOFT_CAP).log1p()
