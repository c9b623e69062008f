"""Decodes picture files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import InputError, first_line

SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
    | {".ppm", ".pgm", ".pbm", ".pnm"}
)
MAX_PIXELS = 80_000_000
# Named, since Pillow would hand some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
_QUARTER_TURNS = (5, 6, 7, 8)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    too_large = f"{path} is larger than the limit of {MAX_PIXELS:,} pixels: shrink or remove it."
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} is corrupt or not an image ({first_line(error)}): replace or remove it."
        ) from error


def picture_size(path: Path) -> tuple[int, int]:
    """Height and width, once upright."""
    with _opened(path) as image:
        turned = image.getexif().get(ExifTags.Base.Orientation) in _QUARTER_TURNS
        return (image.width, image.height) if turned else (image.height, image.width)


def read_picture(
    path: Path, channels: int | None = None, box: tuple[int, int, int, int] | None = None
) -> Tensor:
    """The upright picture in [0, 1], (C, H, W), without alpha, and cropped to `box` if given."""
    with _opened(path) as image:
        upright = ImageOps.exif_transpose(image)
        return from_pil(upright.crop(box) if box else upright, channels)


def from_pil(image: Image.Image, channels: int | None = None) -> Tensor:
    if channels not in (None, 1, 3):
        raise InputError(f"Pictures have 1 or 3 channels, not {channels}: give the data as .npz.")
    if image.mode.startswith(("I", "F")):  # Pillow's `convert` would clip these at 255.
        grey = torch.from_numpy(np.array(image, dtype=np.float32))
        return (grey if image.mode == "F" else grey / 65535).repeat(channels or 1, 1, 1)
    channels = channels or (1 if image.mode in ("1", "L", "LA") else 3)
    values = np.atleast_3d(np.array(image.convert("L" if channels == 1 else "RGB")))
    return torch.from_numpy(values).permute(2, 0, 1) / 255


def resized(image: Tensor, size: tuple[int, int]) -> Tensor:
    if image.shape[1:] == size:
        return image
    return F.interpolate(image[None], size, mode="bilinear", antialias=True)[0].clamp(0, 1)
