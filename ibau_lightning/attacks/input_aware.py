"""The input-aware attack, IAB (Nguyen and Tran, 2020): each image gets a trigger of its own."""

import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.attacks.storage import State, made_once
from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.tuned.tuning import tune

_PER_MODE = 12


class _Generator(nn.Module):
    """A small autoencoder from an image to values in [0, 1]."""

    def __init__(self, in_channels: int, out_channels: int, sharpness: float) -> None:
        super().__init__()

        def block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
            conv = nn.Conv2d(inputs, outputs, 3, stride, 1, padding_mode="replicate")
            return nn.Sequential(conv, nn.GroupNorm(4, outputs), nn.ReLU())

        self.encoder = nn.Sequential(block(in_channels, 16, 2), block(16, 32, 2), block(32, 32))
        self.decoder = nn.Sequential(
            nn.Conv2d(32, 16 * out_channels, 3, padding=1), nn.PixelShuffle(4)
        )
        self.sharpness = sharpness

    def forward(self, images: Tensor) -> Tensor:
        decoded = self.decoder(self.encoder(images))[..., : images.shape[2], : images.shape[3]]
        return (self.sharpness * decoded).sigmoid()


class InputAware(Trigger):
    """A different trigger for each image, drawn by two generator networks (Nguyen and Tran, 2020).

    One generator makes the mask and the other the pattern. They are trained with a diversity loss,
    together with a copy of the surrogate network that learns the backdoor. In the victim's
    training, some images get another image's trigger and keep their label ("cross-trigger mode").

    Args:
        density: The value above which a pixel of the mask is penalised.
        steps: The number of training steps for each generator.
        file: The file in which the generators are saved. If it exists, it is loaded instead.

    Raises:
        InputError: If a number is out of range. When called, if no `PoisonedDataModule` has
            prepared it yet.
    """

    _decoys_per_poison = 1.0

    def __init__(
        self, density: float = 0.032, steps: int = 500, file: str | Path | None = None
    ) -> None:
        require_fraction(density=density)
        require_positive(density=density, steps=steps)
        self.density, self.steps, self._file = density, steps, file
        self._generators: nn.ModuleDict | None = None

    def __call__(self, images: Tensor) -> Tensor:
        return self._with_trigger_of(images, images)

    def _decoy(self, images: Tensor, others: Tensor, seeds: Tensor) -> Tensor:
        return self._with_trigger_of(images, others)

    def _with_trigger_of(self, images: Tensor, sources: Tensor) -> Tensor:
        if self._generators is None:
            raise InputError("InputAware is not made yet: give it to a PoisonedDataModule.")
        sources = sources.float().cpu()
        pattern, mask = self._generators["pattern"](sources), self._generators["mask"](sources)
        return images.lerp(pattern.to(images), mask.to(images))

    def _prepare(self, workshop: Workshop, target: int | None) -> None:
        settings = self.density, self.steps, target
        state = made_once(
            "iab", settings, self._file, workshop, lambda: self._train(workshop, target)
        )
        with torch.random.fork_rng(devices=[]):
            self._generators = _new_generators(workshop.shape[0]).requires_grad_(False)
        self._generators.load_state_dict(state)

    def _train(self, workshop: Workshop, target: int | None) -> State:
        generators = _new_generators(workshop.shape[0])
        self._train_mask(workshop, generators["mask"])
        self._train_pattern(workshop, target, generators["pattern"], generators["mask"])
        return generators.state_dict()

    def _train_mask(self, workshop: Workshop, generator: nn.Module) -> None:
        optimizer = torch.optim.Adam(generator.parameters(), 0.002, betas=(0.5, 0.9))
        for _ in range(self.steps):
            images, _ = workshop.draw(2 * _PER_MODE)
            masks = generator(images)
            optimizer.zero_grad()
            (_diversity_loss(images, masks) + 100 * (masks - self.density).relu().mean()).backward()
            optimizer.step()

    def _train_pattern(
        self, workshop: Workshop, target: int | None, generator: nn.Module, mask_of: nn.Module
    ) -> None:
        network = copy.deepcopy(workshop.surrogate).requires_grad_()
        classifier = tune(Classifier(network), workshop.draw(2)[0])
        groups: list[dict[str, Any]] = [
            {"params": generator.parameters()},
            {"params": network.parameters(), "lr": 3e-4},
        ]
        optimizer = torch.optim.Adam(groups, 0.002, betas=(0.5, 0.9))
        for _ in range(self.steps):
            images, labels = workshop.draw(3 * _PER_MODE)
            attacked, crossed, clean = images.split(_PER_MODE)
            sources = torch.cat([attacked, clean])
            patterns = generator(sources)
            triggered = torch.cat([attacked, crossed]).lerp(patterns, mask_of(sources).detach())
            following = (labels[:_PER_MODE] + 1) % workshop.num_classes
            labels[:_PER_MODE] = following if target is None else target
            loss = F.cross_entropy(classifier(torch.cat([triggered, clean])), labels)
            optimizer.zero_grad()
            (loss + _diversity_loss(sources, patterns)).backward()
            optimizer.step()


def _new_generators(channels: int) -> nn.ModuleDict:
    return nn.ModuleDict(
        {"mask": _Generator(channels, 1, 4.0), "pattern": _Generator(channels, channels, 1.0)}
    )


def _diversity_loss(images: Tensor, outputs: Tensor) -> Tensor:
    """The diversity loss: ‖x − x'‖ / ‖g(x) − g(x')‖ over pairs of images."""
    given, drawn = (
        ((values - values.roll(1, 0)).square().mean((1, 2, 3)) + 1e-8).sqrt()
        for values in (images, outputs)
    )
    return (given / drawn).mean()
