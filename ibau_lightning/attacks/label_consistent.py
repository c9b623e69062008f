"""The label-consistent attack (Turner et al., 2019), which changes no label."""

import hashlib

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.storage import State, made_once
from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.tuned.kernels import frozen

_BATCH_SIZE = 50
_SQUARES = 3


class LabelConsistent(Trigger):
    """Chequerboards in the four corners, for a clean-label attack (Turner et al., 2019).

    Poisoned images first get adversarial noise that hides their true class, so that the network
    learns to rely on the trigger. Use it with `Attack(..., clean_label=True)`.

    Args:
        epsilon: The most that the noise changes a pixel, on the scale of [0, 1].
        steps: The number of steps of projected gradient ascent against the surrogate network.

    Raises:
        InputError: If a number is out of range.
    """

    def __init__(self, epsilon: float = 8 / 255, steps: int = 7) -> None:
        require_fraction(epsilon=epsilon)
        require_positive(epsilon=epsilon, steps=steps)
        self.epsilon, self.steps = epsilon, steps
        self._noise: dict[int, Tensor] = {}

    def __call__(self, images: Tensor) -> Tensor:
        cell = max(1, min(images.shape[2:]) // 32)
        lines = torch.arange(_SQUARES * cell) // cell
        board, side = ((lines[:, None] + lines + 1) % 2).to(images), len(lines)
        images = images.clone()
        for rows in (slice(side), slice(-side, None)):
            for columns in (slice(side), slice(-side, None)):
                images[:, :, rows, columns] = board
        return images

    def _prepare_poisons(self, workshop: Workshop, indices: Tensor) -> None:
        def make() -> State:
            noise = [self._ascend(workshop, part) for part in indices.split(_BATCH_SIZE)]
            return {"noise": torch.cat(noise)}

        if len(indices):
            settings = self.epsilon, self.steps, hashlib.sha256(indices.numpy().data).hexdigest()
            noise = made_once("label_consistent", settings, None, workshop, make)["noise"]
            self._noise = dict(zip(indices.tolist(), noise, strict=True))

    def _in_training(self, images: Tensor, indices: Tensor) -> Tensor:
        none = torch.zeros(images.shape[1:])
        noise = torch.stack([self._noise.get(index, none) for index in indices.tolist()])
        return self((images + noise.to(images)).clamp(0, 1))

    def _ascend(self, workshop: Workshop, indices: Tensor) -> Tensor:
        images, labels = workshop.train.load(indices), workshop.train.labels[indices]
        noise, network = torch.zeros_like(images), workshop.logits
        with frozen(workshop.surrogate):
            for _ in range(self.steps):
                logits = network((images + noise.requires_grad_()).clamp(0, 1))
                (gradient,) = torch.autograd.grad(F.cross_entropy(logits, labels), noise)
                # Together, the steps can cross the whole ε-ball.
                noise = noise.detach() + 2.5 * self.epsilon / self.steps * gradient.sign()
                noise = noise.clamp(-self.epsilon, self.epsilon)
        return noise
