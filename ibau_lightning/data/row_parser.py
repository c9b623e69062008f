"""Understands one item of a Python caller's data: a batch or a single row, labelled or not."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from ibau_lightning.data.batches import (
    NO_LABEL,
    as_images,
    as_labels,
    as_plain,
    channels_first,
    require_one_label_each,
    split_row,
    to_float,
    to_pixels,
)
from ibau_lightning.data.class_names import composed, trimmed
from ibau_lightning.data.framing import Framing, Size
from ibau_lightning.data.label_table import is_image_name
from ibau_lightning.models.classifier import Normalisation

# Until all names are known, each stands as this plus its place in `RowParser.names`.
_FIRST_NAME = 2**40


class Part(NamedTuple):
    """One PIL image, or a batch (N, C, H, W)."""

    images: Image | Tensor
    labels: Tensor

    @property
    def size(self) -> Size:
        if isinstance(self.images, Tensor):
            return self.images.shape[2], self.images.shape[3]
        return self.images.height, self.images.width

    def singles(self) -> Iterator["Part"]:
        if isinstance(self.images, Tensor):
            yield from map(Part, self.images.split(1), self.labels.split(1))
        else:
            yield self


class RowParser:
    """Turns items into images and labels, and remembers what earlier items showed of the data.

    Args:
        batched: Whether the items are known to be batches.

    Attributes:
        names: The labels so far that are names, and the number that stands for each.
        normalised_by: What has already been applied to the tensors, and must be undone.
        has_seen_batches: Whether any item held several images.
    """

    def __init__(self, batched: bool) -> None:
        self.names: dict[str, int] = {}
        self.normalised_by: Normalisation | None = None
        self.has_seen_batches = False
        self._single = False if batched else None

    def parts(self, item: Any) -> list[Part]:
        parts = [*self._parts(item)]
        self.has_seen_batches |= sum(len(part.labels) for part in parts) > 1
        return parts

    def frame(self, part: Part, framing: Framing, channels: int) -> Tensor:
        """The part as a batch in [0, 1]. A PIL image is converted to `channels`."""
        if isinstance(part.images, Image):
            return framing.of_pil(part.images, channels)[None]
        pixels = to_pixels(to_float(part.images), self.normalised_by)
        if part.images.dtype == torch.uint16:
            pixels = (pixels / framing.white).clamp(max=1)
        if pixels.shape[2:] == framing.size:
            return pixels
        return torch.stack([framing.of_pixels(image) for image in pixels])

    def class_indices(self, labels: Tensor, indices: Mapping[str, int]) -> Tensor:
        """`labels`, with each name replaced by its entry in `indices`, or by NO_LABEL."""
        table = {stand_in: indices.get(name, NO_LABEL) for name, stand_in in self.names.items()}
        return (
            torch.tensor([table.get(each, each) for each in labels.tolist()]) if table else labels
        )

    def _parts(self, item: Any) -> Iterator[Part]:
        if isinstance(item, list | tuple) and item and all(map(_is_row, item)):
            for row in item:  # A batch that was not collated.
                yield self._row(*split_row(row))
            return
        images, labels = split_row(item)
        if isinstance(images, list | tuple) and _is_image(images[0] if images else None):
            labels = [None] * len(images) if labels is None else labels
            require_one_label_each(images, labels)
            yield from map(self._row, images, labels)
            return
        if not isinstance(images, Image):
            images = as_images(images)
            if self._single is None:
                self._single = _is_single(images, labels)
        if isinstance(images, Image) or (self._single and images.ndim < 4):
            yield self._row(images, labels)
        elif len(images := channels_first(images)):
            classes = self._labels([None] * len(images) if labels is None else labels)
            require_one_label_each(images, classes)
            yield Part(images, classes)

    def _row(self, image: Any, label: Any) -> Part:
        image = image if isinstance(image, Image) else channels_first(as_images(image)[None])
        return Part(image, self._labels([as_plain(label)]))

    def _labels(self, labels: Any) -> Tensor:
        if isinstance(labels, Tensor) or not np.iterable(labels):
            return as_labels(labels)
        if not any(each is None or isinstance(each, str) for each in labels):
            return as_labels(labels)
        return as_labels([self._label(each) for each in labels])

    def _label(self, label: Any) -> Any:
        if label is None or (isinstance(label, str) and is_image_name(label)):
            return NO_LABEL  # A file's name is no class.
        if not isinstance(label, str):
            return label
        return self.names.setdefault(composed(trimmed(label)), _FIRST_NAME + len(self.names))


def in_channels(pixels: Tensor, channels: int) -> Tensor:
    """Repeats a grey batch's channel for a network that takes colour."""
    return pixels.expand(-1, 3, -1, -1) if (pixels.shape[1], channels) == (1, 3) else pixels


def _is_row(item: Any) -> bool:
    """Unlike the two halves of a pair, of which the second holds no image."""
    if isinstance(item, list | tuple) and item:
        return _is_image(item[0])
    return isinstance(item, Image | Mapping)


def _is_image(value: Any) -> bool:
    return isinstance(value, Image) or getattr(value, "ndim", 0) >= 2


def _is_single(images: Tensor, labels: Any) -> bool:
    """Three axes are one image with channels, or a batch of grey ones."""
    if images.ndim != 3:
        return images.ndim < 3
    if labels is None:
        return min(images.shape[0], images.shape[2]) <= 4
    if np.ndim(as_plain(labels)) == 0 or len(labels) != len(images):
        return True
    return len(labels) == 3 and sorted(labels) == [0, 0, 1]  # One-hot, of three classes.
