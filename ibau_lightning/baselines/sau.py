"""SAU (Wei et al., 2023): shared adversarial unlearning."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.errors import require_positive
from ibau_lightning.minimax.hypergradient import joined_gradient
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.ranks import Network, sum_over_ranks
from ibau_lightning.search.margins import attack_margin
from ibau_lightning.tuned.kernels import frozen

_MISLEADING_WEIGHT = 0.01


class SAU(Baseline):
    """Shared adversarial unlearning (Wei et al., 2023).

    It unlearns the adversarial examples that lead the model and its original to the same mistake,
    by default for 50 rounds of Adam at 0.0001.

    Args:
        model: The suspect network, which returns logits.
        radius: The ℓ∞ bound on each image's perturbation, and the length of a step.
        search_steps: The steps of projected gradient descent for each batch.
        shared_weight: The weight of the shared adversarial risk beside the clean loss.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range.
    """

    _usual_rounds = 50
    _usual_optimizer = partial(torch.optim.Adam, lr=0.0001)
    _in_train_mode = False

    def __init__(
        self,
        model: nn.Module,
        *,
        radius: float = 0.2,
        search_steps: int = 5,
        shared_weight: float = 1.0,
        **options: Any,
    ) -> None:
        require_positive(radius=radius, search_steps=search_steps, shared_weight=shared_weight)
        super().__init__(model, **options)
        self._radius, self._search_steps = radius, search_steps
        self._shared_weight = shared_weight

    def _rate_share(self, progress: float) -> float:
        return 1

    def _update(self, problem: Problem) -> Tensor:
        pixels, labels = self._batch(problem)
        with frozen(self.model):
            examples = shared_examples(
                problem.network,
                self._fit.original,
                pixels,
                labels,
                self._radius,
                self._search_steps,
            )
        both = torch.cat([pixels, examples])
        with torch.no_grad():
            usual, said = self._fit.original(both).argmax(1).chunk(2)
        clean, attacked = problem.network(both).chunk(2)
        # −log(1 − p) of the original's mistake, where the perturbation is what caused it.
        risk = F.softplus(attack_margin(attacked, said, said)) * (said != labels) * (said != usual)
        loss = F.cross_entropy(clean, labels) + self._shared_weight * risk.mean()
        self._fit.descend(sum_over_ranks(joined_gradient(loss, self._trainable())))
        return loss.detach()


def shared_examples(
    first: Network, second: Network, pixels: Tensor, labels: Tensor, radius: float, steps: int
) -> Tensor:
    """Images within `radius` of `pixels` that lead both networks to the same other class."""
    with torch.no_grad():
        usual = torch.stack([first(pixels), second(pixels)]).argmax(2)
    deltas = torch.full_like(pixels, radius)
    for _ in range(steps):
        examples = pixels + deltas.requires_grad_()
        logs = torch.stack([first(examples), second(examples)]).log_softmax(2)
        predictions = logs.argmax(2)
        misled = predictions != usual
        shared = misled.all(0) & (predictions[0] == predictions[1])
        rightness = (logs.gather(2, labels.expand(2, -1)[..., None])[..., 0] * ~misled).mean(0)
        middle = logs.exp().mean(0).clamp(min=1e-12).log()
        jensen_shannon = (logs.exp() * (logs - middle)).sum(2).mean(0)
        loss = _MISLEADING_WEIGHT * rightness + jensen_shannon * ~shared
        (gradient,) = torch.autograd.grad(loss.sum(), deltas)
        deltas = (deltas.detach() - radius * gradient.sign()).clamp(-radius, radius)
    return pixels + deltas
