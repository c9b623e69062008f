"""Reads, once, a fair sample of whatever a Python caller gives as data."""

import math
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from numbers import Integral
from typing import Any

import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from ibau_lightning.data.batches import in_pixel_range, to_float
from ibau_lightning.data.framing import Framing, Size
from ibau_lightning.data.image_files import from_pil, is_deep
from ibau_lightning.data.pool import EMPTY, FAIR_REACH, SAMPLING_SEED, Pool, fair_order
from ibau_lightning.data.row_parser import Part, RowParser
from ibau_lightning.errors import InputError, first_line
from ibau_lightning.exhaustion import is_out_of_memory
from ibau_lightning.models.classifier import Normalisation

_IMAGES_TO_JUDGE, _PIXELS_TO_JUDGE = 64, 50_000_000
_ENDLESS_REACH = 10
_AS_GOOD_AS_ENDLESS = 10**7


class Rows:
    """A source whose first images are at hand, to decide from them how to read it.

    Args:
        source: A Dataset, a loader, a list, or a pair of images and labels.
        skip_unreadable: Pass over images that cannot be decoded or are not finite.
        seed: Decides the order in which a Dataset is read.

    Attributes:
        shuffled: Whether any first part of it is a fair sample.
        reach: For `Pool.gather`.
        positions: Where in the source each image that `framed` has given is.
    """

    def __init__(
        self, source: Any, skip_unreadable: bool = False, seed: int = SAMPLING_SEED
    ) -> None:
        self.shuffled = is_dataset(source)
        self.reach = FAIR_REACH if self.shuffled else math.inf
        if not self.shuffled and _length(source) >= _AS_GOOD_AS_ENDLESS:
            self.reach = _ENDLESS_REACH
        self.parser = RowParser(isinstance(source, DataLoader) and source.batch_sampler is not None)
        self.positions = array("q")
        self._skip_unreadable, self._cause = skip_unreadable, ""
        self._rest = self._by_index(source, seed) if self.shuffled else self._in_turn(source)
        self._ahead: list[tuple[Sequence[int], Part]] = []
        self.sizes: list[Size] = []
        for positions, part in self._rest:
            self._ahead.append((positions, part))
            self.sizes += [part.size] * len(part.labels)
            pixels = sum(map(math.prod, self.sizes))
            if len(self.sizes) >= _IMAGES_TO_JUDGE or pixels > _PIXELS_TO_JUDGE:
                break
        if not self._ahead:
            unreadable = f"None of the images can be read. The first error is: {self._cause}"
            raise InputError(unreadable if self._cause else EMPTY)
        self._first = [part for _, part in self._ahead]
        self._tensors = [part.images for part in self._first if isinstance(part.images, Tensor)]

    @property
    def names(self) -> dict[str, int]:
        """The labels so far that are names."""
        return self.parser.names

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

        `channels` is what PIL images are converted to. `framings` may shrink as it goes.
        """
        if not all(in_pixel_range(to_float(images)) for images in self._tensors):
            self.parser.normalised_by = normalisation
        for positions, part in chain(self._ahead, self._rest):
            try:
                framed = [self.parser.frame(part, each, channels) for each in framings]
            except OSError:  # Pillow decodes a file only when its pixels are needed.
                if self._skip_unreadable:
                    continue
                raise
            self.positions.extend(positions)
            yield framed, part.labels

    def numbered(self, pool: Pool, indices: Mapping[str, int]) -> Pool:
        """`pool`, with the class index of each label that is a name."""
        labels = self.parser.class_indices(pool.labels, indices)
        return Pool(pool.levels, labels, pool.dtype, pool.arrivals, pool.labelled)

    def _by_index(self, dataset: Any, seed: int) -> Iterator[tuple[Sequence[int], Part]]:
        for index in map(int, fair_order(len(dataset), seed).numpy()):
            try:
                parts = self.parser.parts(dataset[index])
            except Exception as error:  # A Dataset's own code may fail in any way.
                if not self._skip_unreadable or is_out_of_memory(error):
                    raise
                self._cause = self._cause or first_line(error)
                continue
            for part in parts:
                yield from self._readable([index] * len(part.labels), part)

    def _in_turn(self, source: Any) -> Iterator[tuple[Sequence[int], Part]]:
        count = 0
        for part in (part for item in items_of(source) for part in self.parser.parts(item)):
            yield from self._readable(range(count, count := count + len(part.labels)), part)

    def _readable(self, positions: Sequence[int], part: Part) -> list[tuple[Sequence[int], Part]]:
        if not self._skip_unreadable or _is_finite(part):
            return [(positions, part)]
        self._cause = self._cause or "An image holds NaN or infinity."
        singles = zip(positions, part.singles(), strict=True)
        return [([position], single) for position, single in singles if _is_finite(single)]


def items_of(source: Any) -> Iterator[Any]:
    """The items of anything that is not read by index."""
    if isinstance(source, Mapping) or _is_images_and_labels(source):
        return iter([source])
    if not isinstance(source, Iterable):
        raise InputError(
            f"The data is a {type(source).__name__}, which cannot be read: give a loader, a "
            "Dataset that has a length, or a list of (image, label)."
        )
    # A stream's length may be only an estimate, and some with a length never end.
    length = _length(source)
    most = 2 * length + _IMAGES_TO_JUDGE if length < _AS_GOOD_AS_ENDLESS else None
    return _blaming_collation(islice(source, most))


def in_dataset_order(source: Any) -> Any:
    """A DataLoader without its shuffling, so that an image's position is its index in the Dataset.

    Any other source is returned as it is.
    """
    if type(source) is not DataLoader or type(source.batch_sampler) is not BatchSampler:
        return source
    sampler = source.batch_sampler.sampler
    if not is_dataset(source.dataset) and not isinstance(source.dataset, list | tuple):
        return source
    if _length(sampler) >= _AS_GOOD_AS_ENDLESS:
        return source
    indices = list(islice(sampler, _length(sampler)))
    if not all(isinstance(index, Integral) for index in indices):
        return source
    return DataLoader(
        source.dataset,
        source.batch_sampler.batch_size,
        sampler=sorted(set(indices)),
        num_workers=source.num_workers,
        collate_fn=source.collate_fn,
        worker_init_fn=source.worker_init_fn,
        multiprocessing_context=source.multiprocessing_context,
    )


def _length(source: Any) -> int:
    try:
        return len(source)
    except (TypeError, NotImplementedError, OverflowError):
        return _AS_GOOD_AS_ENDLESS


def _is_finite(part: Part) -> bool:
    is_float = isinstance(part.images, Tensor) and part.images.is_floating_point()
    return not is_float or bool(torch.as_tensor(part.images).isfinite().all())


def _blaming_collation(items: Iterable[Any]) -> Iterator[Any]:
    try:
        yield from items
    except (TypeError, RuntimeError) as error:
        if "default_collate" not in str(error) and "stack expects each tensor" not in str(error):
            raise
        raise InputError(
            "The loader cannot stack its rows, which are PIL images or differ in size: give its "
            "Dataset in its place, or give it collate_fn=list."
        ) from error


def is_dataset(source: Any) -> bool:
    """PyTorch's, Hugging Face's, or any other that is read by index."""
    indexed = hasattr(source, "__getitem__") and hasattr(source, "__len__")
    return indexed and not isinstance(source, IterableDataset | Mapping | list | tuple)


def _is_images_and_labels(source: Any) -> bool:
    if not isinstance(source, tuple | list) or len(source) != 2:
        return False
    return getattr(source[0], "ndim", 0) >= 3 and getattr(source[1], "ndim", 3) < 3
