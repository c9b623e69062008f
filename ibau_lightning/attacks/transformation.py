"""Triggers that are ordinary image transformations, with no pattern to find."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.errors import InputError


class Transformation(Trigger):
    """Applies one ordinary transformation, at one magnitude, to the whole image.

    The first four kinds are among RandAugment's operations. The others are not.

    | kind | magnitude | default |
    | --- | --- | --- |
    | `rotation` | Degrees; the corners become black | 12 |
    | `sharpness` | Factor on the fine detail; 1 changes nothing | 3 |
    | `saturation` | Factor on the distance from grey; 1 changes nothing | 3 |
    | `solarize` | Values above it, from 0 to 1, are inverted | 0.75 |
    | `hue` | Degrees round the colour wheel | 100 |
    | `pixelation` | Side of a block, in pixels | 1.25 |
    | `vignette` | How much darker the corners become, from 0 to 1 | 0.9 |
    | `swirl` | Degrees of rotation at the centre, falling to none at the edge | 35 |
    | `motion_blur` | Length of the horizontal blur, in pixels | 3 |

    Args:
        kind: One of the names in the table.
        magnitude: Replaces the kind's default.

    Raises:
        InputError: If the kind is unknown or the magnitude is out of range. When called, if `hue`
            or `saturation` gets images that are not RGB.

    Example:
        >>> attack = Attack(Transformation("vignette"), target=3, ratio=0.02)
    """

    _usual_ratio = 0.1

    def __init__(self, kind: str, magnitude: float | None = None) -> None:
        if kind not in _KINDS:
            raise InputError(f"kind={kind!r} is unknown: give one of {', '.join(_KINDS)}.")
        _, default, lowest, highest = _KINDS[kind]
        self.kind, self.magnitude = kind, default if magnitude is None else magnitude
        if not lowest <= self.magnitude <= highest:
            raise InputError(
                f"magnitude={magnitude} is not allowed for {kind}: give a number from {lowest} "
                f"to {highest}."
            )

    def __call__(self, images: Tensor) -> Tensor:
        if self.kind in ("hue", "saturation") and images.shape[1] != 3:
            raise InputError(f"The {self.kind} trigger needs RGB images: choose another kind.")
        return _KINDS[self.kind].apply(images, self.magnitude).clamp(0, 1)


def _offsets(images: Tensor) -> Tensor:
    """Each pixel's position from the centre as x + iy, where the corners are at distance 1."""
    height, width = images.shape[2:]
    y, x = (torch.arange(size) - (size - 1) / 2 for size in (height, width))
    return (x + 1j * y[:, None]) / abs(width + 1j * height) * 2


def _rotation(images: Tensor, degrees: float | Tensor) -> Tensor:
    height, width = images.shape[2:]
    turned = _offsets(images) * (1j * torch.as_tensor(degrees).deg2rad()).exp()
    grid = torch.view_as_real(turned) * abs(width + 1j * height) / torch.tensor([width, height])
    return F.grid_sample(
        images, grid.to(images).expand(len(images), -1, -1, -1), align_corners=False
    )


def _swirl(images: Tensor, degrees: float) -> Tensor:
    # The rotation ends at the largest circle that fits, so no pixel comes from outside the image.
    offsets = _offsets(images)
    radius = min(offsets.real.max(), offsets.imag.max())
    return _rotation(images, degrees * (1 - offsets.abs() / radius).clamp(min=0))


def _blurred(images: Tensor, height: int, width: int) -> Tensor:
    padding = (width // 2, (width - 1) // 2, height // 2, (height - 1) // 2)
    return F.avg_pool2d(F.pad(images, padding, mode="replicate"), (height, width), stride=1)


def _hue(images: Tensor, degrees: float) -> Tensor:
    """Rotates each colour about the grey axis of the RGB cube."""
    grey, angle = images.mean(1, keepdim=True), torch.tensor(float(degrees)).deg2rad()
    across = (images.roll(1, 1) - images.roll(-1, 1)) / 3**0.5
    return grey + angle.cos() * (images - grey) + angle.sin() * across


def _pixelation(images: Tensor, block: float) -> Tensor:
    coarse = [max(1, round(size / block)) for size in images.shape[2:]]
    small = F.interpolate(images, coarse, mode="nearest-exact")
    return F.interpolate(small, images.shape[2:], mode="nearest-exact")


class _Kind(NamedTuple):
    apply: Callable[[Tensor, float], Tensor]
    default: float
    lowest: float
    highest: float


_KINDS = {
    "rotation": _Kind(_rotation, 12, -180, 180),
    "sharpness": _Kind(lambda x, factor: _blurred(x, 3, 3).lerp(x, factor), 3, 0, 100),
    "saturation": _Kind(lambda x, factor: x.mean(1, keepdim=True).lerp(x, factor), 3, 0, 100),
    "solarize": _Kind(lambda x, threshold: torch.where(x > threshold, 1 - x, x), 0.75, 0, 1),
    "hue": _Kind(_hue, 100, -180, 180),
    "pixelation": _Kind(_pixelation, 1.25, 1, 100),
    "vignette": _Kind(lambda x, dark: x * (1 - dark * _offsets(x).abs() ** 2).to(x), 0.9, 0, 1),
    "swirl": _Kind(_swirl, 35, -360, 360),
    "motion_blur": _Kind(lambda x, length: _blurred(x, 1, round(length)), 3, 1, 100),
}
