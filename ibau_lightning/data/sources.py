"""Opens the data sets that `PoisonedDataModule` knows by name, by path or as objects."""

import csv
from pathlib import Path
from typing import Any

import torch
from torch.nn import functional as F
from torch.utils.data import Dataset

from ibau_lightning.data.arrays import read_npz
from ibau_lightning.data.folders import FileImages, Listing, find_images
from ibau_lightning.data.framing import Framing, usual_size
from ibau_lightning.data.images import ArrayImages, DatasetImages, Images
from ibau_lightning.errors import InputError, first_line

WITH_TEST_SET = ("cifar10", "gtsrb")
_GTSRB_SIZE = (32, 32)
_DIGITS_SIZE = (16, 16)


def as_known_name(source: Any) -> Any:
    """A name such as "CIFAR-10" as it is spelled here. Anything else is left as it is."""
    name = source.lower().replace("-", "") if isinstance(source, str) else None
    if name in (*WITH_TEST_SET, "digits") and not Path(source).exists():
        return name
    return source


def open_source(source: str | Path | Dataset, root: Path, *, train: bool, crop: bool) -> Images:
    if not isinstance(source, str | Path):
        return source if isinstance(source, Images) else DatasetImages(source)
    if source == "digits":
        return _digits()
    if source == "cifar10":
        cifar = torchvision_set(source, root, train=train)
        images = torch.from_numpy(cifar.data).permute(0, 3, 1, 2)
        return ArrayImages(images, torch.tensor(cifar.targets))
    if source == "gtsrb":
        torchvision_set(source, root, train=train)
        return _gtsrb(root / "gtsrb", train, crop)
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(
            f"The data set {str(source)!r} does not exist: give cifar10, gtsrb, digits, "
            "or the path of an .npz file or a folder."
        )
    if path.suffix.lower() == ".npz":
        return read_npz(path, train)
    found = find_images(path, None, train)
    if not found.labelled:
        raise InputError(
            f"The images in {path} have no labels: put them in one folder per class, or list "
            "them in a CSV with the columns 'file' and 'label'."
        )
    size = usual_size(found.sizes()) or (_GTSRB_SIZE if found.boxes else None)
    if size is None:
        raise InputError(f"The images in {path} have no usual size: resize them to one.")
    framing = Framing(size, interpolation=None)
    return FileImages(found.listing(None, None), 3, framing, found.boxes if crop else None)


def torchvision_set(name: str, root: Path, *, train: bool, download: bool = False) -> Any:
    from torchvision import datasets  # Slow to import, and often not needed.

    try:
        if name == "cifar10":
            return datasets.CIFAR10(root, train=train, download=download)
        return datasets.GTSRB(root, split="train" if train else "test", download=download)
    except (RuntimeError, OSError) as error:
        remedy = "check the network" if download else "set download=True, or root to its folder"
        raise InputError(f"{name} is not in {root} ({first_line(error)}): {remedy}.") from error


def _digits() -> Images:
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = torch.from_numpy(digits.images).float()[:, None] / 16
    # At 8×8, any patch would cover a large part of the digit.
    images = F.interpolate(images, _DIGITS_SIZE, mode="bilinear")
    return ArrayImages(images, torch.from_numpy(digits.target).long())


def _gtsrb(folder: Path, train: bool, crop: bool) -> Images:
    if train:
        tables = [
            (table, table.parent) for table in sorted(folder.glob("GTSRB/Training/*/GT-*.csv"))
        ]
    else:
        tables = [(folder / "GT-final_test.csv", folder / "GTSRB/Final_Test/Images")]
    files, labels, boxes = [], [], []
    for table, image_folder in tables:
        with table.open(newline="") as file:
            for row in csv.DictReader(file, delimiter=";", skipinitialspace=True):
                left, top, right, bottom = (int(row[f"Roi.{c}"]) for c in ("X1", "Y1", "X2", "Y2"))
                files.append(image_folder / row["Filename"])
                labels.append(int(row["ClassId"]))
                boxes.append((left, top, right, bottom))
    if not files:
        raise InputError(f"{folder} lacks GTSRB's GT-*.csv files: delete it and download it again.")
    listing = Listing(files, torch.tensor(labels), {})
    framing = Framing(_GTSRB_SIZE, interpolation=None)
    on_disk = FileImages(listing, 3, framing, boxes if crop else None)
    # Decoded once: at this size the whole set is about 100 MB.
    images = [(batch * 255).round().byte() for batch, _ in on_disk.batches()]
    return ArrayImages(torch.cat(images), listing.labels)
