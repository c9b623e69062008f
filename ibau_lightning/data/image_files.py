"""Finds and decodes image files."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.data.paths import PathList
from ibau_lightning.errors import InputError, first_line

SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
    | {".ppm", ".pgm", ".pbm", ".pnm"}
)
MAX_PIXELS = 80_000_000
# Named, since Pillow would hand some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
_QUARTER_TURNS = (5, 6, 7, 8)
_SYSTEM_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "System Volume Information")
_TAGS = ExifTags.Base
_UNSIGNED = (1,)

# Left, top, right and bottom.
Box = tuple[int, int, int, int]


def visible(folder: Path) -> PathList:
    names = sorted(os.listdir(folder), key=os.path.normcase)  # noqa: PTH208 (it takes less memory)
    shown = (n for n in names if not n.startswith((".", "~$")) and n not in _SYSTEM_FOLDERS)
    return PathList(folder / name for name in shown)


def images_under(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    if folder.resolve() in above:  # A link that leads back up.
        return
    for entry in visible(folder):
        if entry.is_dir():
            yield from images_under(entry, above | {folder.resolve()})
        elif entry.suffix.lower() in SUFFIXES:
            yield entry


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} is larger than the limit of {MAX_PIXELS:,} pixels: shrink or remove it."
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            # Given a path, Pillow maps a plain TIFF to memory, and scrambles it if it is turned.
            path.open("rb") as file,
            Image.open(file, formats=formats) as image,
        ):
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            yield image
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist: correct its path.") from error
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        unknown = isinstance(error, Image.UnidentifiedImageError)
        cause = "its format, or its depth of colour, is unknown" if unknown else first_line(error)
        raise InputError(
            f"{path} is corrupt or not an image ({cause}): replace or remove it."
        ) from error


def upright_size(path: Path) -> tuple[int, int]:
    """Height and width, once upright."""
    with opened(path) as image:
        tags, (width, height) = image.getexif(), image.size
        if image.format == "TIFF":  # Newer releases of Pillow have already turned its `size`.
            width, height = tags[_TAGS.ImageWidth], tags[_TAGS.ImageLength]
        return (width, height) if tags.get(_TAGS.Orientation) in _QUARTER_TURNS else (height, width)


def read_image(path: Path, channels: int | None = None) -> Tensor:
    """The upright image in [0, 1], (C, H, W), without alpha."""
    with opened(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        return from_pil(image, channels)


def is_deep(image: Image.Image) -> bool:
    """Whether it has 16 bits. Of colour, only a file that is not yet decoded shows that."""
    return image.mode.startswith("I") or any(
        ";16" in str(tile[3]) and image.format != "BMP" for tile in getattr(image, "tile", ())
    )


def read_alpha(path: Path) -> Tensor | None:
    """How opaque each pixel is, (1, H, W); None if all are wholly so."""
    with opened(path) as image:
        if not image.has_transparency_data:
            return None
        ImageOps.exif_transpose(image, in_place=True)
        alpha = from_pil(image.convert("RGBA").getchannel("A"))
    return alpha if alpha.min() < 1 else None


def read_mask(path: Path) -> Tensor:
    """An image as shares from 0 to 1, whether it marks by white, by 1, or by being opaque."""
    mask, alpha = read_image(path), read_alpha(path)
    with opened(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        # Labelling tools save classes 0 and 1 as a palette's black and some colour.
        labelled = image.mode == "P" and not bool((mask == mask[:1]).all())
    if alpha is not None and not (mask * alpha).any():  # Drawn in black on nothing.
        return alpha
    if labelled and len(mask.flatten(1).unique(dim=1).T) == 2:
        mask = mask.any(0, keepdim=True).float()
    elif 0 < mask.max() <= 1 / 255 + 1e-6:
        mask = mask / mask.max()
    return mask if alpha is None else mask * alpha


def from_pil(image: Image.Image, channels: int | None = None) -> Tensor:
    if channels not in (None, 1, 3):
        raise InputError(f"Images have 1 or 3 channels, not {channels}: give the data as .npz.")
    if image.mode.startswith(("I", "F")):  # Pillow's `convert` would clip these at 255.
        return _deep_grey(image).repeat(channels or 1, 1, 1)
    channels = channels or (1 if image.mode in ("1", "L", "LA") else 3)
    values = np.atleast_3d(np.array(image.convert("L" if channels == 1 else "RGB")))
    return torch.from_numpy(values).permute(2, 0, 1) / 255


def resized(image: Tensor, size: tuple[int, int]) -> Tensor:
    if image.shape[1:] == size:
        return image
    # On the CPU, since CUDA's antialiasing runs out of shared memory for large reductions.
    smaller = F.interpolate(image[None].cpu(), size, mode="bilinear", antialias=True)
    return smaller[0].clamp(0, 1).to(image.device)


def _deep_grey(image: Image.Image) -> Tensor:
    """Sixteen bits have one range. Thirty-two hold any, so their values must tell."""
    values, tags = np.array(image), getattr(image, "tag_v2", {})
    if image.mode != "F":
        wide = tags.get(_TAGS.BitsPerSample) == (32,) or (image.mode == "I" and not image.format)
        if not wide:
            return torch.from_numpy(values.astype(np.float32)) / 65535
    whites = [255, 65535, 2**31 - 1]
    if image.mode == "I" and tags and tags.get(_TAGS.SampleFormat, _UNSIGNED) == _UNSIGNED:
        values, whites[-1] = values.view(np.uint32), 2**32 - 1  # Pillow reads them as signed.
    grey, high = torch.from_numpy(values.astype(np.float32)), float(values.max())
    fractions = image.mode == "F" and high <= 16 and (high <= 1 or (values % 1).any())
    if fractions or values.min() < 0:  # As they are, since they may be normalised.
        return grey
    return grey / next((white for white in whites if high <= white), 1)
