"""Turns the batches that people's loaders give into float images and integer labels."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Normalisation

IMAGE_KEYS = ("images", "image", "img", "pixel_values", "inputs", "input", "x", "data", "imgs")
LABEL_KEYS = ("labels", "label", "targets", "target", "y", "class")
MAX_SIDE = 4096
# As in Hugging Face's data sets.
NO_LABEL = -1
_CHANNEL_COUNTS = (1, 2, 3, 4)
# Bicubic resizing overshoots [0, 1] a little; normalisation overshoots it by far more.
_SLACK = 0.2
_IMAGES_TO_JUDGE_RANGE = 64
# Holds 64 colour images of 256×256 pixels in float32.
_BATCH_BYTES = 48 * 2**20


class NoBatches:
    """What a `*_dataloader` hook returns to skip its loop."""

    def __init__(self) -> None:
        warnings.filterwarnings("ignore", "Total length of `NoBatches`")

    def __len__(self) -> int:
        return 0

    def __iter__(self) -> Iterator[Any]:
        return iter(())


def images_per_batch(shape: Sequence[int], most: int = 64) -> int:
    """How many images to hold at once, so that a batch's size in bytes is bounded.

    `shape` ends with the channels, height and width.
    """
    return max(1, min(most, _BATCH_BYTES // (4 * math.prod(shape[-3:]))))


def split_row(row: Any) -> tuple[Any, Any]:
    """The images of a tuple, a dict or a bare array, and their labels or None."""
    if isinstance(row, Mapping):
        lowered = {str(key).lower(): value for key, value in row.items()}
        images = [key for key in IMAGE_KEYS if key in lowered]
        labels = [key for key in LABEL_KEYS if key in lowered][:1] or [
            key for key in lowered if any(word in key for word in ("label", "class", "target"))
        ]
        if not images or len(labels) > 1:
            raise InputError(f"Found the keys {list(row)}: name two of them 'images' and 'labels'.")
        return lowered[images[0]], lowered[labels[0]] if labels else None
    if isinstance(row, tuple | list) and row:
        return row[0], row[1] if len(row) > 1 else None
    return row, None


def split_pair(batch: Any) -> tuple[Any, Any]:
    """The same where labels are needed."""
    images, labels = split_row(batch)
    if labels is None and isinstance(batch, Mapping):
        raise InputError(f"Found the keys {list(batch)}: name two of them 'images' and 'labels'.")
    if labels is None:
        raise InputError(f"Got a {type(batch).__name__} without labels: yield (images, labels).")
    return images, labels


def as_images(images: Any) -> Tensor:
    try:  # A copy, since an array may run backwards, or be read-only.
        return torch.as_tensor(np.array(images) if isinstance(images, np.ndarray) else images)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The images are a {type(images).__name__}, not one tensor: give tensors, arrays or "
            "PIL images."
        ) from error


def require_one_label_each(images: Sized, labels: Sized) -> None:
    if len(images) != len(labels):
        raise InputError(
            f"A batch has {len(images)} images and {len(labels)} labels: give one each."
        )


def channels_first(images: Tensor) -> Tensor:
    """(N, C, H, W) from that, from (N, H, W, C), or from grey (N, H, W)."""
    if images.ndim == 3:
        images = images[:, None]
    if images.ndim != 4 or 0 in images.shape[1:]:
        raise InputError(
            f"Images of shape {tuple(images.shape)} are not a batch: give (N, C, H, W), "
            "(N, H, W, C) or (N, H, W)."
        )
    if images.shape[1] not in _CHANNEL_COUNTS and images.shape[3] in _CHANNEL_COUNTS:
        images = images.permute(0, 3, 1, 2)
    if max(images.shape[2:]) > MAX_SIDE:
        raise InputError(f"The images exceed the limit of {MAX_SIDE} pixels a side: resize them.")
    return images


def to_float(images: Tensor) -> Tensor:
    images = channels_first(images)
    if images.dtype in (torch.uint8, torch.uint16):
        return images.float() / torch.iinfo(images.dtype).max
    return images if images.dtype == torch.float64 else images.float()


def as_plain(label: Any) -> Any:
    """One image's label as a number, a name or a list."""
    return label.tolist() if hasattr(label, "tolist") else label


def as_labels(labels: Any) -> Tensor:
    """Class indices, from whole numbers of any type, a column of them, or one-hot rows."""
    try:
        if isinstance(labels, list) and labels and getattr(labels[0], "ndim", 0) == 1:
            labels = torch.stack(labels, 1)  # A loader collates lists by their columns.
        values = torch.as_tensor(labels)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError("The labels are not numbers: give class indices from 0.") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    elif values.ndim == 2 and (values.count_nonzero(1) == 1).all() and (values.sum(1) == 1).all():
        values = values.long().argmax(1)
    if values.ndim != 1 or (values.is_floating_point() and (values != values.round()).any()):
        raise InputError("The labels are not whole numbers: give one class index per image.")
    return values.long()


def check_labels(labels: Tensor, num_classes: int) -> None:
    wrong = labels[(labels < 0) | (labels >= num_classes)]
    if len(wrong):
        raise InputError(
            f"Label {int(wrong[0])} is out of range for a network with {num_classes} classes: "
            f"number the classes from 0 to {num_classes - 1}."
        )


def unpack(batch: Any) -> tuple[Tensor, Tensor]:
    images, labels = split_pair(batch)
    images, labels = to_float(as_images(images)), as_labels(labels)
    require_one_label_each(images, labels)
    return images, labels


def in_pixel_range(images: Tensor) -> bool:
    return bool(images.min() >= -_SLACK and images.max() <= 1 + _SLACK)


def to_pixels(images: Tensor, normalised_by: Normalisation | None) -> Tensor:
    """`images` in [0, 1], after undoing `normalised_by`."""
    if not images.isfinite().all():
        raise InputError("An image holds NaN or infinity: remove it.")
    pixels = normalised_by.undo(images) if normalised_by else images
    if in_pixel_range(pixels):
        return pixels.clamp(0, 1)
    span = f"Pixel values run from {float(images.min()):.3g} to {float(images.max()):.3g}"
    if images.min() >= 0 and images.max() > 16:
        white = 2 ** max(8, 2 * math.ceil(math.log2(float(images.max()) + 1) / 2)) - 1
        raise InputError(f"{span}: divide them by {white}, or whichever value is white.")
    if normalised_by:
        raise InputError(f"{span}, which mean and std do not explain: give the ones in use.")
    raise InputError(f"{span}, so they look normalised: give the mean and std that were used.")


def pixel_batches(
    loader: Iterable[Any], normalisation: Normalisation | None, limit: float = math.inf
) -> Iterator[tuple[Tensor, Tensor]]:
    """The loader's batches in [0, 1], whether or not it has already applied `normalisation`.

    It stops once it has given `limit` images.
    """
    batches = (pair for pair in map(unpack, loader) if len(pair[0]))
    first: list[tuple[Tensor, Tensor]] = []
    for pair in batches:
        first.append(pair)
        if sum(len(images) for images, _ in first) >= _IMAGES_TO_JUDGE_RANGE:
            break
    already_pixels = all(in_pixel_range(images) for images, _ in first)
    for images, labels in chain(first, batches):
        yield to_pixels(images, None if already_pixels else normalisation), labels
        limit -= len(labels)
        if limit <= 0:
            return
