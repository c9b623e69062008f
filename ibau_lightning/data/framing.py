"""Brings images of any size and depth to the size and range that a network takes."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from ibau_lightning.data.image_files import from_pil, is_deep, resized
from ibau_lightning.models import (
    CifarResNet,
    PreActResNet18,
    SmallResNet,
    SmallVGG,
    WideResNet,
    vgg,
)
from ibau_lightning.models.classifier import declared_side

Size = tuple[int, int]

_PHOTOGRAPHS = (224, 224)
_LARGEST_SIDE, _LARGEST_SQUARE = 320, 600
_DEPTHS = (8, 10, 12, 14)


@dataclass(frozen=True)
class Framing:
    """How images are resized and cropped. One that already has `size` is left as it is.

    Attributes:
        crop: The share of each side that is kept, about the centre.
        squash: Change the aspect ratio, in place of cutting the longer side.
        interpolation: Pillow's name for it; None for PyTorch's bilinear, without any crop.
        white: The share of their range that 16-bit images use.
        transform: A library's own resizing and cropping, which replaces ours. It takes an 8-bit
            image, and gives pixels in [0, 1].
    """

    size: Size
    crop: float = 1.0
    squash: bool = True
    interpolation: str | None = "bilinear"
    white: float = 1.0
    transform: Callable[[Image.Image], Tensor] | None = None

    def of_pil(self, image: Image.Image, channels: int | None, deep: bool = False) -> Tensor:
        """(C, H, W) in [0, 1]. `deep` is for a file that Pillow has cut from 16 bits to 8."""
        white = self.white if deep or is_deep(image) else 1
        if self.interpolation and white == 1 and not image.mode.startswith(("I", "F")):
            grey = channels == 1 or (channels is None and image.mode in ("1", "L", "LA"))
            mode = "L" if grey else "RGB"
            image = image if image.mode == mode else image.convert(mode)
            if self.transform and image.size != self.size[::-1]:
                return resized(self.transform(image), self.size)
            return from_pil(self._resampled(image), channels)
        pixels = from_pil(image, channels)
        return self.of_pixels(pixels if white == 1 else (pixels / white).clamp(max=1))

    def of_pixels(self, pixels: Tensor) -> Tensor:
        if pixels.shape[1:] == self.size or self.interpolation is None:
            return resized(pixels, self.size)
        if self.transform and len(pixels) in (1, 3):
            levels = (pixels.detach().cpu().clamp(0, 1) * 255).round().byte().permute(1, 2, 0)
            return self.of_pil(Image.fromarray(levels.squeeze(2).numpy()), len(pixels))
        layers = map(Image.fromarray, pixels.detach().float().cpu().numpy())
        framed = torch.from_numpy(
            np.stack([np.asarray(self._resampled(layer)) for layer in layers])
        )
        return framed.clamp(min(0, float(pixels.min())), max(1, float(pixels.max())))

    def _resampled(self, image: Image.Image) -> Image.Image:
        """Resizes and crops with torchvision's rounding, but computes only the part that stays."""
        sides, wanted = image.size, self.size[::-1]
        if sides == wanted:
            return image
        scaled = [math.floor(side / min(self.crop, 1)) for side in wanted]
        if not self.squash:
            fitted = 0 if scaled[0] * sides[1] >= scaled[1] * sides[0] else 1
            scaled = [side * scaled[fitted] // sides[fitted] for side in sides]
        starts = [round((whole - kept) / 2) for whole, kept in zip(scaled, wanted, strict=True)]
        left, top, right, bottom = (
            (starts[axis] + end * wanted[axis]) * sides[axis] / scaled[axis]
            for end in (0, 1)
            for axis in (0, 1)
        )
        method = Image.Resampling[str(self.interpolation).upper()]
        return image.resize(wanted, method, (left, top, right, bottom))


def usual_size(sizes: Sequence[Size]) -> Size | None:
    """The size of most of the images, if most share one."""
    size, count = Counter(sizes).most_common(1)[0]
    return size if count > len(sizes) / 2 else None


def within_reach(size: Size) -> Size:
    return size if max(size) <= _LARGEST_SIDE else _PHOTOGRAPHS


def size_for(network: nn.Module, sizes: Sequence[Size], shrink: bool = True) -> Size:
    """The images' own usual size, unless they are photographs, which no network takes whole."""
    usual, native = usual_size(sizes), _native_side(network)
    if isinstance(network, SmallVGG) and usual and {side // 8 * 8 for side in usual} != {native}:
        usual = None  # It takes no other size.
    largest = _LARGEST_SQUARE if usual and usual[0] == usual[1] else _LARGEST_SIDE
    photographs = shrink and median(map(max, sizes)) > largest
    if usual and not photographs:
        return usual
    if native:
        return native, native
    size = _PHOTOGRAPHS if photographs else (round(median(map(min, sizes))),) * 2
    warnings.warn(
        "The network does not say what size it takes, so the images are brought to "
        f"{size[0]} pixels a side. If it was trained on another size, give image_size.",
        stacklevel=2,
    )
    return size


def white_of(brightest: Iterable[float]) -> float:
    """Cameras and scanners put 10 to 14 bits in 16-bit files. Only many images can show that."""
    high = round(max(brightest, default=0) * 65535)
    bits = next((bits for bits in _DEPTHS if 0 < high < 2**bits), None)
    if bits is None:
        return 1.0
    warnings.warn(
        f"The 16-bit images reach only {high} of 65535, so they are taken as {bits}-bit: "
        f"{2**bits - 1} is white. For another scale, give the images as floats.",
        stacklevel=2,
    )
    return (2**bits - 1) / 65535


def _native_side(network: nn.Module) -> int | None:
    if isinstance(network, SmallVGG):
        return round((network.classifier.in_features / vgg.BLOCKS[-1][0]) ** 0.5) * 8
    small = isinstance(network, PreActResNet18 | SmallResNet | CifarResNet | WideResNet)
    return 32 if small else declared_side(network)
