"""Opens a user's images in the form that their network takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ibau_lightning.data.arrays import read_npz
from ibau_lightning.data.batches import MAX_SIDE, pixel_batches
from ibau_lightning.data.folders import TABLE_SUFFIXES, FileImages, Listing, list_pictures
from ibau_lightning.data.images import DatasetImages, Selection
from ibau_lightning.data.pictures import resized
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError
from ibau_lightning.models import PreActResNet18, SmallResNet, SmallVGG
from ibau_lightning.models.classifier import Classifier, input_channels

_MOST_FILES_READ = 30_000


@dataclass(frozen=True)
class UserData:
    """Reads images for `classifier`, at `size` if that is given."""

    classifier: Classifier
    classes: Sequence[str] | None
    size: tuple[int, int] | None

    def __post_init__(self) -> None:
        if self.size and not 0 < min(self.size) <= max(self.size) <= MAX_SIDE:
            raise InputError(
                f"image_size={self.size} is not allowed: give sides from 1 to {MAX_SIDE}."
            )

    def read(self, source: str | Path | Dataset | Iterable[Any]) -> tuple[Pool, dict[int, str]]:
        """The images, and the names of the classes as far as they are known."""
        names = dict(enumerate(self.classes or ()))
        loader: Iterable[Any]
        if isinstance(source, str | Path):
            loader, found = self._open(Path(source).expanduser())
            names = names or found
        elif isinstance(source, IterableDataset):
            loader = DataLoader(source, 64)
        else:
            loader = DatasetImages(source).batches() if isinstance(source, Dataset) else source
        batches = pixel_batches(loader, self.classifier.normalisation)
        if size := self.size:
            batches = ((torch.stack([resized(image, size) for image in x]), y) for x, y in batches)
        return Pool.gather(batches), names

    def _open(self, path: Path) -> tuple[Iterable[Any], dict[int, str]]:
        if not path.exists():
            raise InputError(
                f"{path} does not exist: give a folder of images, a CSV or an .npz file."
            )
        if path.is_file() and path.suffix.lower() == ".npz":
            return read_npz(path).batches(), {}
        if path.is_file() and path.suffix.lower() not in (*TABLE_SUFFIXES, ".txt"):
            raise InputError(
                f"{path} is not data that can be read: give a folder, a CSV or an .npz file."
            )
        channels = input_channels(self.classifier.network) or 3
        size = self.size or self._choose_size(list_pictures(path, self.classes), path)
        grey = torch.full((2, channels, *size), 0.5).to(next(self.classifier.network.parameters()))
        num_classes = self.classifier.count_classes(grey)
        listing = list_pictures(path, self.classes, num_classes)
        # A fair sample of a huge folder, of which the pool could keep only a part anyway.
        order = torch.randperm(len(listing.files), generator=torch.Generator().manual_seed(0))
        return Selection(
            FileImages(listing, channels, size), order[:_MOST_FILES_READ]
        ).batches(), listing.names

    def _choose_size(self, listing: Listing, path: Path) -> tuple[int, int]:
        network, usual = self.classifier.network, listing.usual_size()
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


def _native_side(network: nn.Module) -> int | None:
    if isinstance(network, SmallVGG):
        return round((network.classifier.in_features / 128) ** 0.5) * 8
    return 32 if isinstance(network, PreActResNet18 | SmallResNet) else None
