"""The naive method of the I-BAU paper's section 4: train against universal perturbations."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.minimax.balls import Ball, L2Ball
from ibau_lightning.minimax.hypergradient import joined_gradient
from ibau_lightning.minimax.problem import Problem, perturbed
from ibau_lightning.ranks import Network, from_first_rank, sum_over_ranks
from ibau_lightning.tuned.kernels import frozen

_RIVALS = 9
_DEEPFOOL_STEPS = 10
_OVERSHOOT = 1.02


class UAPTraining(Baseline):
    """Training against universal adversarial perturbations: the I-BAU paper's naive method.

    Each round builds one perturbation from DeepFool steps (Moosavi-Dezfooli et al., 2017), and
    trains on images that carry it. The default is 10 rounds of Adam at 0.0003.

    Args:
        model: The suspect network, which returns logits.
        search_images: The images that each round's perturbation is built from.
        ball: The bound on the perturbation; `L2Ball` by default.
        perturbed_share: The share of each batch that is perturbed.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range.
    """

    _usual_rounds = 10
    _usual_optimizer = partial(torch.optim.Adam, lr=0.0003)
    _in_train_mode = False

    def __init__(
        self,
        model: nn.Module,
        *,
        search_images: int = 1000,
        ball: Ball | None = None,
        perturbed_share: float = 0.2,
        **options: Any,
    ) -> None:
        require_positive(search_images=search_images, perturbed_share=perturbed_share)
        require_fraction(perturbed_share=perturbed_share)
        super().__init__(model, **options)
        self._search_images, self._perturbed_share = search_images, perturbed_share
        self._ball = ball or L2Ball()

    @property
    def delta(self) -> Tensor | None:
        """The latest round's perturbation, (C, H, W) in pixel space; None before the first."""
        return self._progress.method["delta"][0] if self._progress.method else None

    def _begin_round(self, problem: Problem) -> None:
        delta = problem.zeros(1)
        with frozen(self.model):
            for images in problem.draw(self._search_images)[0].split(100):
                labels = problem.network(images).argmax(1).tolist()
                for image, label in zip(images.split(1), labels, strict=True):
                    step = deepfool(problem.network, image + delta, label)
                    delta = self._ball.project(delta + step)
        self._progress.method = {"delta": from_first_rank(delta)}

    def _update(self, problem: Problem) -> Tensor:
        pixels, labels = self._batch(problem)
        count = max(1, round(self._perturbed_share * len(pixels)))
        pixels[:count] = perturbed(pixels[:count], self._progress.method["delta"])
        loss = F.cross_entropy(problem.network(pixels), labels)
        self._fit.descend(sum_over_ranks(joined_gradient(loss, self._trainable())))
        return loss.detach()


def deepfool(network: Network, image: Tensor, label: int) -> Tensor:
    """About the least change that moves one image, (1, C, H, W), out of `label`, if it is in it."""
    change = torch.zeros_like(image)
    for _ in range(_DEEPFOOL_STEPS):
        with torch.no_grad():
            order = network(perturbed(image, change))[0].argsort(descending=True)
        if order[0] != label:
            break
        rivals = order[1 : _RIVALS + 1]
        # One copy for each rival gives all their gradients in one pass.
        copies = (image + change).expand(len(rivals), -1, -1, -1).clone().requires_grad_()
        logits = network(copies.clamp(0, 1))
        margins = logits[:, label] - logits.gather(1, rivals[:, None])[:, 0]
        (gradients,) = torch.autograd.grad(margins.sum(), copies)
        lengths = gradients.flatten(1).norm(dim=1).clamp(min=1e-12)
        # The offset is for a margin that rounds to zero in bfloat16.
        distances = (margins.detach() + 0.01) / lengths
        nearest = distances.argmin()
        change = change - _OVERSHOOT * distances[nearest] * gradients[nearest] / lengths[nearest]
    return change
