"""What an attacker has at hand to make a trigger: the training set and a surrogate network."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.data.images import Images
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.features import inputs_of, last_linear
from ibau_lightning.models.resnet import SmallResNet
from ibau_lightning.tuned.tuning import tune, tune_for_training

_SURROGATE_EPOCHS = 3
_MOST_SURROGATE_STEPS = 1000
_BATCH_SIZE = 64


@dataclass
class Workshop:
    """The attacker's data and surrogate network. Each is made only when a trigger needs it.

    Attributes:
        folder: Where synthesised triggers are kept between runs.
    """

    shape: torch.Size
    num_classes: int
    open_train: Callable[[], Images]
    seed: int
    folder: Path
    given_surrogate: nn.Module | None = None
    generator: torch.Generator = field(default_factory=torch.Generator)

    @cached_property
    def train(self) -> Images:
        return self.open_train()

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything here that a synthesised trigger depends on."""
        digest = hashlib.sha256(f"{self.seed} {tuple(self.shape)}".encode())
        parts = [self.train.labels, self.train.load(torch.arange(min(16, len(self.train))))]
        if self.given_surrogate is not None:
            parts += self.given_surrogate.state_dict().values()
        for part in parts:
            digest.update(part.float().cpu().contiguous().numpy().data)
        return digest.hexdigest()

    @cached_property
    def surrogate(self) -> nn.Module:
        """A clean network on pixels in [0, 1]: the given one, or one trained here briefly."""
        if self.given_surrogate is not None:
            return copy.deepcopy(self.given_surrogate).cpu().eval()
        # Whoever asks first may have gradients off.
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self.seed)
            network = SmallResNet(self.num_classes, self.shape[0])
            steps = min(
                _MOST_SURROGATE_STEPS, _SURROGATE_EPOCHS * len(self.train) // _BATCH_SIZE + 5
            )
            classifier = tune_for_training(Classifier(network), self.train.load(torch.arange(2)))
            optimizer = torch.optim.Adam(network.parameters(), 0.005)
            scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
            for index in torch.randint(len(self.train), (steps, _BATCH_SIZE)):
                optimizer.zero_grad()
                F.cross_entropy(
                    classifier(self.train.load(index)), self.train.labels[index]
                ).backward()
                optimizer.step()
                scheduler.step()
        return network.eval()

    @cached_property
    def head(self) -> nn.Linear:
        """The surrogate's last linear layer."""
        return last_linear(self.surrogate)

    @cached_property
    def logits(self) -> Classifier:
        return tune(Classifier(self.surrogate), self.train.load(torch.arange(2)))

    def features(self, images: Tensor) -> Tensor:
        """The surrogate's penultimate activations."""
        return inputs_of(self.head, self.logits, images)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        index = torch.randint(len(self.train), (count,), generator=self.generator)
        return self.train.load(index), self.train.labels[index]
