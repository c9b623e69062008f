"""Neural Cleanse (Wang et al., 2019)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.detector import Detector, Reversed, wearing
from ibau_lightning.errors import require_positive
from ibau_lightning.minimax.problem import Problem

_IMAGES_PER_PASS = 96
_SUCCESS_GOAL = 0.99
_FIRST_COST = 1e-3
_FIRST_PENALTY_SHARE = 1e-5
_PATIENCE = 5
_COST_UP, _COST_DOWN = 2.0, 2.0**-1.5


class NeuralCleanse(Detector):
    """Neural Cleanse (Wang et al., 2019): trigger inversion by the smallest mask.

    For each class it seeks the mask of least ℓ1 norm whose pattern sends 99% of images to that
    class. It suspects the classes whose mask is unusually small, and unlearns their triggers. If
    none is, the model is left unchanged.

    Args:
        model: The suspect network, which returns logits.
        search_steps: The steps of Adam for each class.
        search_batch_size: The images in each of those steps.
        search_rate: Adam's learning rate.
        check_images: Success is judged, and the cost of the mask adapted, after so many images.
        **options: The arguments that all detectors share, such as `threshold` and `rounds`.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> module = NeuralCleanse(model)
        >>> lightning.Trainer().fit(module, clean_loader)
        >>> module.suspected_targets
        [8]
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        search_steps: int = 3000,
        search_batch_size: int = 32,
        search_rate: float = 0.1,
        check_images: int = 1000,
        **options: Any,
    ) -> None:
        require_positive(
            search_steps=search_steps, search_batch_size=search_batch_size, search_rate=search_rate
        )
        require_positive(check_images=check_images)
        super().__init__(model, **options)
        self._search_steps, self._search_batch_size = search_steps, search_batch_size
        self._search_rate, self._check_images = search_rate, check_images

    def _reverse(self, problem: Problem) -> Reversed:
        classes = torch.arange(problem.num_classes, device=self.device)
        groups = classes.split(max(1, _IMAGES_PER_PASS // self._search_batch_size))
        found = [self._smallest(problem, targets) for targets in groups]
        return Reversed(*map(torch.cat, zip(*found, strict=True)))

    def _smallest(self, problem: Problem, targets: Tensor) -> Reversed:
        shape = problem.zeros(len(targets))[:, None]
        free = [
            problem.uniform(*like.shape).to(like).logit(eps=1e-3).div(2).requires_grad_()
            for like in (shape[:, :, :1], shape)
        ]
        optimizer = torch.optim.Adam(free, self._search_rate, betas=(0.5, 0.9))
        costs, best = _Costs(targets), [part.detach().clone() for part in free]
        least = torch.full(targets.shape, torch.inf, device=self.device)
        checks = self._search_steps * self._search_batch_size // self._check_images
        checks = max(1, min(checks, self._search_steps))
        for steps in torch.arange(self._search_steps).tensor_split(checks):
            success = 0.0 * costs.values
            for step in steps.tolist():
                masks, patterns = map(_squashed, free)
                pixels, labels = problem.draw(self._search_batch_size)
                logits = by_class(problem, wearing(pixels, masks, masks * patterns))
                aims = targets[:, None].expand(-1, len(pixels))
                losses = F.cross_entropy(logits, aims, reduction="none").mean(1)
                # At full weight from the start, a penalty freezes the random mask in place.
                share = _FIRST_PENALTY_SHARE ** (1 - (step + 1) / self._search_steps)
                penalty = self._penalty(problem, masks, patterns, targets, pixels, labels)
                losses = losses + costs.values * self._size(masks) + share * penalty
                optimizer.zero_grad()
                losses.sum().backward()
                optimizer.step()
                success += (logits.argmax(1) == aims).float().mean(1) / len(steps)
            sizes = self._size(_squashed(free[0].detach())).float()
            better = (success >= _SUCCESS_GOAL) & (sizes < least)
            least = sizes.where(better, least)
            for kept, part in zip(best, free, strict=True):
                replaced = better | least.isinf()
                kept[replaced] = part.detach()[replaced]
            costs.adapt(success >= _SUCCESS_GOAL)
        masks, patterns = map(_squashed, best)
        return Reversed(masks, masks * patterns, self._scores(problem, masks, patterns, targets))

    def _size(self, masks: Tensor) -> Tensor:
        return masks.flatten(1).sum(1)

    def _penalty(
        self,
        problem: Problem,
        masks: Tensor,
        patterns: Tensor,
        targets: Tensor,
        pixels: Tensor,
        labels: Tensor,
    ) -> Tensor | float:
        return 0.0

    def _scores(self, problem: Problem, masks: Tensor, patterns: Tensor, targets: Tensor) -> Tensor:
        return self._size(masks)


def by_class(problem: Problem, pixels: Tensor) -> Tensor:
    """Logits of (targets, images, C, H, W), as (targets, classes, images)."""
    return problem.network(pixels.flatten(0, 1)).unflatten(0, pixels.shape[:2]).transpose(1, 2)


def _squashed(free: Tensor) -> Tensor:
    return (free.tanh() + 1) / 2


class _Costs:
    """The weight of each mask's size. It rises while the trigger works, and falls while not."""

    def __init__(self, targets: Tensor) -> None:
        self.values = torch.full(targets.shape, _FIRST_COST, device=targets.device)
        self._streaks = torch.zeros_like(targets)

    def adapt(self, works: Tensor) -> None:
        streaks = torch.where(works, self._streaks.clamp(min=0) + 1, self._streaks.clamp(max=0) - 1)
        due = streaks.abs() >= _PATIENCE
        self.values = self.values * torch.where(due, torch.where(works, _COST_UP, _COST_DOWN), 1)
        self._streaks = streaks * ~due
