"""Runs a suspect network for the start checks, under any preprocessing."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ibau_lightning.data.batches import images_per_batch
from ibau_lightning.data.image_files import resized
from ibau_lightning.data.images import Images
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.models.classifier import Classifier, evaluating


@dataclass(frozen=True)
class Predictor:
    """Runs `network` on at most `batch_size` images at once, and tells `advance` how many."""

    network: nn.Module
    batch_size: int
    advance: Callable[[int], None]

    def classifier(self, preprocessing: Preprocessing) -> Classifier:
        return Classifier(self.network, preprocessing.normalisation(), piece=self.batch_size)

    def batch_size_for(self, images: Images) -> int:
        """`batch_size`, or fewer if the images are large."""
        return images_per_batch(images.load(torch.arange(1)).shape, self.batch_size)

    def of(self, preprocessing: Preprocessing) -> Callable[[Tensor], Tensor]:
        """From pixels to logits, both on the CPU."""
        classifier, device = self.classifier(preprocessing), next(self.network.parameters()).device

        def logits(pixels: Tensor) -> Tensor:
            if size := preprocessing.size:
                pixels = torch.stack([resized(image, size) for image in pixels])
            self.advance(len(pixels))
            return classifier(pixels.to(device)).cpu()

        return logits

    @torch.no_grad()
    def __call__(
        self, preprocessing: Preprocessing, images: Images, indices: Tensor | None = None
    ) -> Tensor:
        """The class of each image; −1 where the logits are not finite."""
        network = self.of(preprocessing)
        indices = torch.arange(len(images)) if indices is None else indices
        parts = indices.split(self.batch_size_for(images))
        with evaluating(self.network):
            each = (network(images.load(part)) for part in parts)
            return torch.cat([z.argmax(1).where(z.isfinite().all(1), -1) for z in each])
