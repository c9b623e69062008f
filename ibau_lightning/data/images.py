"""Labelled images, wherever they are kept, read a batch at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import Dataset

from ibau_lightning.data.batches import as_labels, as_plain, images_per_batch, split_pair, to_float
from ibau_lightning.data.image_files import from_pil
from ibau_lightning.errors import InputError


class Images(Dataset, ABC):
    """A Dataset of (image, label), with images as float (C, H, W)."""

    labels: Tensor

    @abstractmethod
    def load(self, indices: Tensor) -> Tensor:
        """The images at `indices`, as a new tensor."""

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
        chosen = torch.as_tensor(indices)
        labels = self.labels[chosen]
        return list(zip(self.load(chosen), labels, strict=True))

    def batches(self, size: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Images and labels, `size` at a time: by default 64, or fewer if they are large."""
        if size is None:
            size = images_per_batch(self.load(torch.arange(1)).shape) if len(self) else 1
        for indices in torch.arange(len(self)).split(size):
            yield self.load(indices), self.labels[indices]


class Selection(Images):
    def __init__(self, whole: Images, indices: Tensor) -> None:
        self.whole, self.indices = whole, indices
        self.labels = whole.labels[indices]

    def load(self, indices: Tensor) -> Tensor:
        return self.whole.load(self.indices[indices])


class ArrayImages(Images):
    """Images in memory, (N, C, H, W), as bytes or floats."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        self.images, self.labels = images, labels

    def load(self, indices: Tensor) -> Tensor:
        return to_float(self.images[indices]).contiguous()


class DatasetImages(Images):
    """Any torch Dataset of (image, label), with tensors, arrays or PIL images."""

    def __init__(self, dataset: Any) -> None:
        if not hasattr(dataset, "__len__"):
            raise InputError("The Dataset has no length, so it cannot be split: add __len__.")
        self.dataset = dataset
        self.labels = as_labels([as_plain(split_pair(dataset[i])[1]) for i in range(len(dataset))])

    def load(self, indices: Tensor) -> Tensor:
        images = [split_pair(self.dataset[index])[0] for index in indices.tolist()]
        images = [from_pil(image) if isinstance(image, Image) else image for image in images]
        images = [to_float(torch.as_tensor(image)[None]) for image in images]
        if len({image.shape for image in images}) > 1:
            raise InputError("The Dataset's images differ in size: give it a resizing transform.")
        return torch.cat(images)


class Joined(Images):
    """Several sets, one after another."""

    def __init__(self, parts: Sequence[Images]) -> None:
        self.parts = parts
        self.labels = torch.cat([part.labels for part in parts])

    def load(self, indices: Tensor) -> Tensor:
        order, loaded, start = indices.argsort(stable=True), [], 0
        for part in self.parts:
            local = indices[order] - start
            local = local[(local >= 0) & (local < len(part))]
            if len(local):
                loaded.append(part.load(local))
            start += len(part)
        return torch.cat(loaded)[order.argsort()]
