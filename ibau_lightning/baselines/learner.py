"""Gradients of a network in train mode, as the methods that fine-tune take them."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.minimax.hypergradient import joined_gradient
from ibau_lightning.models.classifier import Classifier, evaluating, seeded_dropout
from ibau_lightning.ranks import average_batch_norm, in_lockstep, mean_over_ranks, own_share
from ibau_lightning.tuned.tuning import tune_for_training

# From the logits, the labels and the images.
BatchLoss = Callable[[Tensor, Tensor, Tensor], Tensor]


def _cross_entropy(logits: Tensor, labels: Tensor, pixels: Tensor) -> Tensor:
    return F.cross_entropy(logits, labels)


class Learner:
    """Each rank takes its share of a batch, and all end with the same gradient and statistics."""

    def __init__(self, plain: Classifier, probe: Tensor, tuned: bool) -> None:
        self.network = plain.network
        self.parameters = [p for p in self.network.parameters() if p.requires_grad]
        with evaluating(self.network), in_lockstep(probe.device):
            self.network.train()
            self._classifier = tune_for_training(plain, probe) if tuned else plain

    def gradient(
        self,
        pixels: Tensor,
        labels: Tensor,
        generator: torch.Generator,
        loss: BatchLoss = _cross_entropy,
    ) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient in all parameters as one vector."""
        return self._gradient(self._classifier, self.parameters, pixels, labels, generator, loss)

    def gradient_through(
        self,
        weights: Mapping[str, Tensor],
        source: Tensor,
        pixels: Tensor,
        labels: Tensor,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """The same with `weights` in place of some parameters, and in what they were made from."""
        classifier = self._classifier.with_weights(weights)
        return self._gradient(classifier, [source], pixels, labels, generator, _cross_entropy)

    def _gradient(
        self,
        classifier: Classifier,
        sources: Sequence[Tensor],
        pixels: Tensor,
        labels: Tensor,
        generator: torch.Generator,
        loss: BatchLoss,
    ) -> tuple[Tensor, Tensor]:
        pixels, labels = own_share(pixels), own_share(labels)
        with evaluating(self.network), seeded_dropout(generator):
            self.network.train()
            value = loss(classifier(pixels), labels, pixels)
            gradient = joined_gradient(value, sources)
        average_batch_norm(self.network)
        return mean_over_ranks(value.detach()), mean_over_ranks(gradient)
