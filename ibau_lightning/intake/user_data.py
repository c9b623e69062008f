"""Opens a user's images in the form that their network takes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ibau_lightning.data.arrays import read_npz
from ibau_lightning.data.batches import MAX_SIDE, pixel_batches
from ibau_lightning.data.class_names import whole_number
from ibau_lightning.data.folders import FileImages, find_pictures
from ibau_lightning.data.images import ArrayImages, DatasetImages, Images, Selection
from ibau_lightning.data.layouts import TABLE_SUFFIXES
from ibau_lightning.data.pictures import resized
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError
from ibau_lightning.models import CifarResNet, PreActResNet18, SmallResNet, SmallVGG, WideResNet
from ibau_lightning.models.classifier import Classifier, declared_side, input_channels

_MOST_FILES_READ = 30_000
_UNRESIZED_IMAGES = 300
_LARGEST_UNRESIZED = 320
_PHOTOGRAPHS = (224, 224)


class Opened(NamedTuple):
    """A user's images.

    Attributes:
        names: The names of the classes, as far as they are known.
        spelled: Each label as a folder or a table spells it, be it a name or a number.
        framings: If the pictures have boxes: as they were read, and with `cropped` the other way.
        unresized: If the images were resized, reads a few hundred nearer to their own size.
    """

    pool: Pool
    names: dict[int, str]
    spelled: dict[int, str]
    framings: tuple[Images, Images] | None = None
    cropped: bool = False
    unresized: Callable[[], Pool] | None = None


@dataclass(frozen=True)
class UserData:
    """Reads images for `classifier`, at `size` if that is given."""

    classifier: Classifier
    classes: Sequence[str] | None
    size: tuple[int, int] | None
    crop: bool = True

    def __post_init__(self) -> None:
        if self.size and not 0 < min(self.size) <= max(self.size) <= MAX_SIDE:
            raise InputError(
                f"image_size={self.size} is not allowed: give sides from 1 to {MAX_SIDE}."
            )

    def read(self, source: str | Path | Dataset | Iterable[Any]) -> Opened:
        if isinstance(source, str | Path):
            path = _readable(Path(source).expanduser())
            if path.is_dir() or path.suffix.lower() != ".npz":
                return self._read_pictures(path)
            images: Images = self._in_colour_if_needed(read_npz(path))
        elif isinstance(source, Dataset) and not isinstance(source, IterableDataset):
            images = DatasetImages(source)
        else:
            loader = DataLoader(source, 64) if isinstance(source, IterableDataset) else source
            return Opened(self._gather(loader), dict(enumerate(self.classes or ())), {})
        pool = self._gather(images.batches())
        unresized = self._unresized(images, tuple(images[0][0].shape[1:]))
        return Opened(pool, dict(enumerate(self.classes or ())), {}, unresized=unresized)

    def _unresized(self, images: Images, stored: tuple[int, ...]) -> Callable[[], Pool] | None:
        size = _within_reach(stored)
        if self.size in (None, stored) or (size != stored and max(self.size or ()) >= max(size)):
            return None
        some = Selection(images, _fair_order(len(images))[:_UNRESIZED_IMAGES])
        return lambda: replace(self, size=size)._gather(some.batches())

    def _gather(self, loader: Iterable[Any]) -> Pool:
        batches = pixel_batches(loader, self.classifier.normalisation)
        if size := self.size:
            batches = ((torch.stack([resized(image, size) for image in x]), y) for x, y in batches)
        return Pool.gather(batches)

    def _in_colour_if_needed(self, arrays: ArrayImages) -> ArrayImages:
        if arrays.images.shape[1] != 1 or input_channels(self.classifier.network) != 3:
            return arrays
        try:  # The network may repeat the channel itself.
            self._count_classes(1, self.size or (arrays.images.shape[2], arrays.images.shape[3]))
        except InputError:
            return ArrayImages(arrays.images.expand(-1, 3, -1, -1), arrays.labels)
        return arrays

    def _count_classes(self, channels: int, size: tuple[int, int]) -> int:
        grey = torch.full((2, channels, *size), 0.5).to(next(self.classifier.network.parameters()))
        return self.classifier.count_classes(grey)

    def _read_pictures(self, path: Path) -> Opened:
        found = find_pictures(path, self.classes)
        channels = input_channels(self.classifier.network) or 3
        usual = found.usual_size()
        size = self.size or self._choose_size(usual, path)
        listing = found.listing(self.classes, self._count_classes(channels, size))
        # A fair sample of a huge folder, of which the pool could keep only a part anyway.
        order = _fair_order(len(listing.files))
        cropped, whole = (
            Selection(FileImages(listing, channels, size, boxes), order[:_MOST_FILES_READ])
            for boxes in (listing.boxes, None)
        )
        taken, other = (cropped, whole) if self.crop else (whole, cropped)
        names = dict(enumerate(self.classes or ())) or {
            index: name for index, name in listing.names.items() if whole_number(name) != index
        }
        framings = (taken, other) if listing.boxes else None
        stored = usual or (MAX_SIDE, MAX_SIDE)
        larger = FileImages(
            listing, channels, _within_reach(stored), listing.boxes if self.crop else None
        )
        unresized = self._unresized(larger, stored)
        pool = self._gather(taken.batches())
        return Opened(pool, names, listing.names, framings, self.crop, unresized)

    def _choose_size(self, usual: tuple[int, int] | None, path: Path) -> tuple[int, int]:
        network = self.classifier.network
        native = _native_side(network)
        if (
            isinstance(network, SmallVGG)
            and usual
            and {side // 8 * 8 for side in usual} != {native}
        ):
            usual = None  # It takes no other size.
        if usual is None and native is None:
            raise InputError(
                f"The pictures in {path} have no usual size: give the network's image_size."
            )
        return usual or (native, native)  # type: ignore[return-value]


def _fair_order(count: int) -> torch.Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def _within_reach(size: tuple[int, ...]) -> tuple[int, int]:
    return (size[0], size[1]) if max(size) <= _LARGEST_UNRESIZED else _PHOTOGRAPHS


def _readable(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist: give a folder of images, a CSV or an .npz file.")
    if path.is_file() and path.suffix.lower() not in (*TABLE_SUFFIXES, ".txt", ".npz"):
        raise InputError(
            f"{path} is not data that can be read: give a folder, a CSV or an .npz file."
        )
    return path


def _native_side(network: nn.Module) -> int | None:
    if isinstance(network, SmallVGG):
        return round((network.classifier.in_features / 128) ** 0.5) * 8
    return (
        32
        if isinstance(network, PreActResNet18 | SmallResNet | CifarResNet | WideResNet)
        else declared_side(network)
    )
