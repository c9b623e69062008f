"""The defender's images, held in memory in an order that depends only on their content."""

import hashlib
import heapq
import itertools
import math
from collections.abc import Callable, Iterable, MutableSequence, Sequence

import torch
from torch import Tensor

from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.data.images import Images, Selection
from ibau_lightning.errors import InputError

MAX_IMAGES = 10_000
MAX_BYTES = 2**30
# Fifteen bits, in which the 256 levels of a byte are exact.
_LEVELS = 255 * 128
# Poolfuls to read of a source in random order: a little more than one, for its duplicates.
FAIR_REACH = 1.25
EMPTY = "The data is empty: give at least a few images of each class."
_FEWEST_REPEATS = 2000
# Nobody's usual seed. With the seed that chose a data set's poisoned images, a sample of that set
# would begin with exactly those.
SAMPLING_SEED = 1_000_003


def fair_order(count: int, seed: int = SAMPLING_SEED) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed))


def content_keys(pixels: Tensor) -> list[int]:
    """The hash by which a pool tells each image from the others."""
    return _keys(_levels(pixels))


def _levels(pixels: Tensor) -> Tensor:
    return (pixels.detach().cpu() * _LEVELS).round().short().contiguous()


def _keys(levels: Tensor) -> list[int]:
    # Rounded to bytes first, so that float noise does not change the order.
    images = ((levels + 64) >> 7).byte().contiguous().numpy()
    return [int.from_bytes(hashlib.sha256(image.data).digest()[:8]) for image in images]


class Pool(Images):
    """Images as 16-bit levels, which take half the room of floats.

    Attributes:
        arrivals: Numbers that sort the images as the loader gave them.
        labelled: False if `labels` are the original network's predictions, and not the user's.
    """

    def __init__(
        self,
        levels: Tensor,
        labels: Tensor,
        dtype: torch.dtype = torch.float32,
        arrivals: Tensor | None = None,
        labelled: bool = True,
    ) -> None:
        self.levels, self.labels, self.dtype = levels, labels, dtype
        self.arrivals = torch.arange(len(labels)).to(labels) if arrivals is None else arrivals
        self.labelled = labelled
        self._sha256 = ""

    @classmethod
    def gather(
        cls,
        batches: Iterable[tuple[Tensor, Tensor]],
        reach: float = math.inf,
        keys: MutableSequence[int] | None = None,
    ) -> "Pool":
        """The distinct images of `batches`, or as many as fit, chosen by their hashes.

        The hash is a fair sample and a shuffle. It also makes the pool the same for any order
        or batch size of the loader, on every rank and after a resume.

        With a `reach`, it stops after that many poolfuls, or once the images only repeat.
        The hash of every image that it reads is appended to `keys`.
        """
        kept: dict[int, tuple[Tensor, int, int]] = {}
        order: list[int] = []
        shape, places = None, itertools.count()
        seen = repeats = 0
        for pixels, labels in batches:
            shape = shape or pixels.shape[1:]
            if pixels.shape[1:] != shape:
                raise InputError(
                    f"The images come as both {tuple(shape)} and {tuple(pixels.shape[1:])}: "
                    "resize them to one shape."
                )
            capacity = min(MAX_IMAGES, max(16, MAX_BYTES // (2 * shape.numel())))
            levels = _levels(pixels)
            for image, label, key in zip(levels, labels.tolist(), _keys(levels), strict=True):
                if keys is not None:
                    keys.append(key)
                seen, repeats = seen + 1, repeats + 1 if key in kept else 0
                if key in kept:
                    kept[key] = kept[key][0], min(label, kept[key][1]), kept[key][2]
                elif len(kept) < capacity or key > order[0]:
                    kept[key] = image.clone(), label, next(places)
                    heapq.heappush(order, key)
                    if len(kept) > capacity:
                        del kept[heapq.heappop(order)]
            only_repeats = repeats > max(_FEWEST_REPEATS, 4 * len(kept))
            if seen >= reach * capacity or (only_repeats and reach < math.inf):
                break
        if not kept:
            raise InputError(EMPTY)
        images, classes, arrivals = zip(*(kept[key] for key in sorted(kept)), strict=True)
        return cls(
            torch.stack(images),
            torch.tensor(classes),
            arrivals=torch.tensor(arrivals),
            labelled=set(classes) != {NO_LABEL},
        )

    def labelled_by(self, network: Callable[[Tensor], Tensor], batch_size: int = 32) -> "Pool":
        """With the predictions of `network`, in eval mode, if the pool has no labels yet."""
        return self if self.labelled else self.with_predictions(network, batch_size)

    @torch.no_grad()
    def with_predictions(self, network: Callable[[Tensor], Tensor], batch_size: int) -> "Pool":
        """With the predictions of `network`, in eval mode, for the images that lack a label."""
        if NO_LABEL not in self.labels:
            return self
        labels = self.labels.clone()
        for part in (labels == NO_LABEL).nonzero()[:, 0].split(batch_size):
            labels[part] = network(self.pixels(part)).argmax(1).to(labels)
        return Pool(self.levels, labels, self.dtype, self.arrivals, self.labelled)

    def labelled_part(self) -> "Pool":
        """Without the images that lack a label, unless all do."""
        is_mixed = self.labelled and NO_LABEL in self.labels
        return self.select(self.labels != NO_LABEL) if is_mixed else self

    def as_loaded(self) -> Images:
        return Selection(self, self.arrivals.argsort())

    def load(self, indices: Tensor) -> Tensor:
        return self.pixels(indices)

    def pixels(self, index: Tensor | slice) -> Tensor:
        return self.levels[index].to(self.dtype) / _LEVELS

    def split(self, count: int) -> tuple["Pool", "Pool"]:
        """The first `count` images, and the rest."""
        return self.select(slice(count)), self.select(slice(count, None))

    @classmethod
    def joined(cls, pools: Sequence["Pool"]) -> "Pool":
        """The images of all, in their order. The first says whether they count as labelled."""
        levels, labels, arrivals = (
            torch.cat([getattr(pool, name) for pool in pools])
            for name in ("levels", "labels", "arrivals")
        )
        return cls(levels, labels, pools[0].dtype, arrivals, pools[0].labelled)

    def select(self, index: Tensor | slice) -> "Pool":
        levels, labels, arrivals = self.levels[index], self.labels[index], self.arrivals[index]
        return Pool(levels, labels, self.dtype, arrivals, self.labelled)

    def content_keys(self) -> list[int]:
        return [key for part in self.levels.split(64) for key in _keys(part.cpu())]

    def to(self, device: torch.device, dtype: torch.dtype) -> "Pool":
        levels, labels = self.levels.to(device), self.labels.to(device)
        return Pool(levels, labels, dtype, self.arrivals.to(device), self.labelled)

    def sha256(self) -> str:
        if not self._sha256:
            digest = hashlib.sha256(self.levels.cpu().contiguous().numpy().data)
            if self.labelled:  # Predictions may differ from one device to the next.
                digest.update(self.labels.cpu().numpy().data)
            self._sha256 = digest.hexdigest()
        return self._sha256
