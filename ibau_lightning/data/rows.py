"""Reads, once, whatever a Python caller gives as data: batches or single rows, labelled or not."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from ibau_lightning.data.batches import (
    NO_LABEL,
    as_images,
    as_labels,
    as_plain,
    channels_first,
    in_pixel_range,
    require_one_label_each,
    split_row,
    to_float,
    to_pixels,
)
from ibau_lightning.data.class_names import composed, trimmed
from ibau_lightning.data.framing import Framing, Size
from ibau_lightning.data.label_table import is_picture
from ibau_lightning.data.pictures import from_pil, is_deep
from ibau_lightning.data.pool import EMPTY, FAIR_REACH, Pool, fair_order
from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Normalisation

_IMAGES_TO_JUDGE, _PIXELS_TO_JUDGE = 64, 50_000_000
_ENDLESS_REACH = 10
_AS_GOOD_AS_ENDLESS = 10**7
# Until all names are known, each stands as this plus its place in `Rows.names`.
_FIRST_NAME = 2**40


class _Part(NamedTuple):
    """One picture, or a batch (N, C, H, W)."""

    images: Image | Tensor
    labels: Tensor

    @property
    def size(self) -> Size:
        if isinstance(self.images, Tensor):
            return self.images.shape[2], self.images.shape[3]
        return self.images.height, self.images.width


class Rows:
    """A source whose first images are at hand, to decide from them how to read it.

    Attributes:
        names: The labels so far that are names.
        shuffled: Whether any first part of it is a fair sample.
        reach: For `Pool.gather`.
    """

    def __init__(self, source: Any) -> None:
        self.names: dict[str, int] = {}
        self.shuffled = _is_dataset(source)
        self.reach = FAIR_REACH if self.shuffled else math.inf
        batched = isinstance(source, DataLoader) and source.batch_sampler is not None
        self._single = False if batched else None
        self._rest = (
            part for item in _blaming_collation(self._items(source)) for part in self._parts(item)
        )
        self._first: list[_Part] = []
        self.sizes: list[Size] = []
        for part in self._rest:
            self._first.append(part)
            self.sizes += [part.size] * len(part.labels)
            pixels = sum(map(math.prod, self.sizes))
            if len(self.sizes) >= _IMAGES_TO_JUDGE or pixels > _PIXELS_TO_JUDGE:
                break
        if not self._first:
            raise InputError(EMPTY)
        self._tensors = [part.images for part in self._first if isinstance(part.images, Tensor)]

    @property
    def are_prepared(self) -> bool:
        """Tensors of one size, as the network might take them."""
        return len(self._tensors) == len(self._first) and len(set(self.sizes)) == 1

    @property
    def are_grey(self) -> bool:
        return all(
            images.shape[1] == 1 if isinstance(images, Tensor) else len(images.getbands()) == 1
            for images, _ in self._first
        )

    def brightest_of_deep(self) -> Iterator[float]:
        for images, _ in self._first:
            if isinstance(images, Image) and is_deep(images):
                yield float(from_pil(images).max())
            elif isinstance(images, Tensor) and images.dtype == torch.uint16:
                yield float(to_float(images).max())

    def framed(
        self, framings: Sequence[Framing], channels: int, normalisation: Normalisation | None
    ) -> Iterator[tuple[list[Tensor], Tensor]]:
        """Each batch in [0, 1] under each framing, with `normalisation` undone if it is there.

        `channels` is what pictures are converted to. `framings` may shrink as it goes.
        """
        if all(in_pixel_range(to_float(images)) for images in self._tensors):
            normalisation = None
        for images, labels in chain(self._first, self._rest):
            if isinstance(images, Image):
                yield [each.of_picture(images, channels)[None] for each in framings], labels
                continue
            pixels = to_pixels(to_float(images), normalisation)
            if images.dtype == torch.uint16:
                pixels = (pixels / framings[0].white).clamp(max=1)
            yield [_framed(pixels, each) for each in framings], labels

    def numbered(self, pool: Pool, indices: Mapping[str, int]) -> Pool:
        """`pool`, with the class index of each label that is a name."""
        table = {stand_in: indices[name] for name, stand_in in self.names.items()}
        labels = torch.tensor([table.get(label, label) for label in pool.labels.tolist()])
        return Pool(pool.levels, labels, pool.dtype, pool.arrivals, pool.labelled)

    def _items(self, source: Any) -> Iterable[Any]:
        if self.shuffled:
            return (source[index] for index in fair_order(len(source)).tolist())
        if isinstance(source, Mapping) or _is_images_and_labels(source):
            return [source]
        if not isinstance(source, Iterable):
            raise InputError(
                f"The data is a {type(source).__name__}, which cannot be read: give a loader, a "
                "Dataset that has a length, or a list of (image, label)."
            )
        try:
            length = len(source)  # type: ignore[arg-type]
        except (TypeError, NotImplementedError, OverflowError):
            length = _AS_GOOD_AS_ENDLESS
        if length >= _AS_GOOD_AS_ENDLESS:
            self.reach = _ENDLESS_REACH
            return source
        # A stream's length may be only an estimate, and some with a length never end.
        return islice(source, 2 * length + _IMAGES_TO_JUDGE)

    def _parts(self, item: Any) -> Iterator[_Part]:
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
            yield _Part(images, classes)

    def _row(self, image: Any, label: Any) -> _Part:
        image = image if isinstance(image, Image) else channels_first(as_images(image)[None])
        return _Part(image, self._labels([as_plain(label)]))

    def _labels(self, labels: Any) -> Tensor:
        if isinstance(labels, Tensor) or not np.iterable(labels):
            return as_labels(labels)
        if not any(each is None or isinstance(each, str) for each in labels):
            return as_labels(labels)
        return as_labels([self._label(each) for each in labels])

    def _label(self, label: Any) -> Any:
        if label is None or (isinstance(label, str) and is_picture(label)):
            return NO_LABEL  # A file's name is no class.
        if not isinstance(label, str):
            return label
        return self.names.setdefault(composed(trimmed(label)), _FIRST_NAME + len(self.names))


def _blaming_collation(items: Iterable[Any]) -> Iterator[Any]:
    try:
        yield from items
    except (TypeError, RuntimeError) as error:
        if "default_collate" not in str(error) and "stack expects each tensor" not in str(error):
            raise
        raise InputError(
            "The loader cannot stack its rows, which are pictures or differ in size: give its "
            "Dataset in its place, or give it collate_fn=list."
        ) from error


def _framed(pixels: Tensor, framing: Framing) -> Tensor:
    if pixels.shape[2:] == framing.size:
        return pixels
    return torch.stack([framing.of_pixels(image) for image in pixels])


def _is_dataset(source: Any) -> bool:
    """PyTorch's, Hugging Face's, or any other that is read by index."""
    indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    return indexed and not isinstance(source, IterableDataset | Mapping | list | tuple)


def _is_images_and_labels(source: Any) -> bool:
    if not isinstance(source, tuple | list) or len(source) != 2:
        return False
    return getattr(source[0], "ndim", 0) >= 3 and getattr(source[1], "ndim", 3) < 3


def _is_row(item: Any) -> bool:
    """Unlike the two halves of a pair, of which the second holds no picture."""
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
