"""DeepInspect (Chen et al., 2019), given clean images in place of its model inversion."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.baselines.detector import Detector, Reversed
from ibau_lightning.errors import require_positive
from ibau_lightning.minimax.balls import l2_scale
from ibau_lightning.minimax.problem import Problem, perturbed

_NOISE = 16
_HIDDEN = 128
_LARGEST_SIDE = 32
_RATE = 0.003
_GAN_WEIGHT = 1.0
_SIZE_WEIGHT = 0.02
# An ℓ1 norm at 3×32×32, up to which a trigger costs nothing.
_FREE_SIZE = 5.0
_TRIGGERS_PER_CLASS = 32


class DeepInspect(Detector):
    """DeepInspect (Chen et al., 2019): trigger inversion by a conditional generator.

    It trains one generator of triggers for all classes, suspects the classes whose loss is
    unusually low, and unlearns their triggers. If none is, the model is left unchanged.

    Args:
        model: The suspect network, which returns logits.
        search_steps: The generator's steps of Adam.
        search_batch_size: The images in each of those steps.
        **options: The arguments that all detectors share, such as `threshold` and `rounds`.

    Raises:
        InputError: If an argument is out of range.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        search_steps: int = 3000,
        search_batch_size: int = 64,
        **options: Any,
    ) -> None:
        require_positive(search_steps=search_steps, search_batch_size=search_batch_size)
        super().__init__(model, **options)
        self._search_steps, self._search_batch_size = search_steps, search_batch_size

    def _reverse(self, problem: Problem) -> Reversed:
        generator = TriggerGenerator(problem)
        optimizer = torch.optim.Adam(generator.parameters(), _RATE, betas=(0.5, 0.99))
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.02, self._search_steps)
        classes, count = problem.num_classes, self._search_batch_size
        for _ in range(self._search_steps):
            targets = problem.shuffled(classes).repeat(-(-count // classes))[:count]
            optimizer.zero_grad()
            _losses(problem, generator(targets), targets).mean().backward()
            optimizer.step()
            scheduler.step()
        with torch.no_grad():
            aims = torch.arange(classes, device=self.device).expand(_TRIGGERS_PER_CLASS, -1).T
            triggers = torch.stack([generator(targets) for targets in aims])
            scores = [_losses(problem, *pair).mean() for pair in zip(triggers, aims, strict=True)]
        return Reversed(torch.zeros_like(triggers[:, :, :1]), triggers, torch.stack(scores))


class TriggerGenerator(nn.Module):
    """G(z, t): an additive trigger from noise and a target class."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem, like = problem, problem.zeros(1)
        self._size = like.shape[2:]
        self._drawn = like.shape[1], *(min(side, _LARGEST_SIDE) for side in self._size)
        outputs = torch.Size(self._drawn).numel()

        def weights(rows: int, columns: int, spread: float) -> nn.Parameter:
            values = like.new_empty(rows, columns).normal_(0, spread, generator=problem.generator)
            return nn.Parameter(values)

        self.of_class = weights(problem.num_classes, _HIDDEN, 1.0)
        self.of_noise = weights(_NOISE, _HIDDEN, 0.05)
        self.drawing = weights(_HIDDEN, outputs, 0.001)

    def forward(self, targets: Tensor) -> Tensor:
        noise = self.of_noise.new_empty(len(targets), _NOISE)
        noise.normal_(generator=self._problem.generator)
        hidden = (self.of_class[targets] + noise @ self.of_noise - 1).relu()
        return F.interpolate((hidden @ self.drawing).tanh().view(-1, *self._drawn), self._size)


def _losses(problem: Problem, triggers: Tensor, targets: Tensor) -> Tensor:
    """The trigger loss, the adversarial loss with the suspect as discriminator, and the hinge."""
    logits = problem.network(perturbed(problem.draw(len(targets))[0], triggers))
    wanted = F.one_hot(targets, problem.num_classes)
    sizes = triggers.abs().sum((1, 2, 3)) / l2_scale(triggers) ** 2
    return (
        F.cross_entropy(logits, targets, reduction="none")
        + _GAN_WEIGHT * (logits.softmax(1) - wanted).square().mean(1)
        + _SIZE_WEIGHT * (sizes - _FREE_SIZE).relu()
    )
