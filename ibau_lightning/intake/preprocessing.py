"""What a network expects of its images, and the usual alternatives to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Normalisation

Values = tuple[float, ...] | None

_COLOUR_NORMALISATIONS: tuple[tuple[Values, Values, int], ...] = (
    ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225), 1),  # ImageNet; CLIP's is close.
    ((0.4914, 0.4822, 0.4465), (0.247, 0.243, 0.261), 1),  # CIFAR-10; CIFAR-100's is close.
    ((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.201), 1),  # CIFAR-10, as widely copied.
    ((0.3337, 0.3064, 0.3171), (0.2672, 0.2564, 0.2629), 1),  # GTSRB.
    ((0.485, 0.456, 0.406), (1, 1, 1), 1),
    ((123.68, 116.779, 103.939), (1, 1, 1), 255),  # Caffe.
)
_GREY_NORMALISATIONS: tuple[tuple[Values, Values, int], ...] = (
    ((0.1307,), (0.3081,), 1),  # MNIST.
    ((0.286,), (0.353,), 1),  # Fashion-MNIST.
    ((0.449,), (0.226,), 1),  # ImageNet.
    ((0.5,), (1,), 1),
)


@dataclass(frozen=True)
class Preprocessing:
    """The options of `clean` that turn pixels into a network's input.

    Attributes:
        size: Resize to this; None to leave the images as they were read.
        declared: The model has a mean and std of its own, which stand where none are given.
    """

    mean: Values = None
    std: Values = None
    pixel_range: int = 1
    bgr: bool = False
    size: tuple[int, int] | None = None
    declared: bool = field(default=False, compare=False)

    @classmethod
    def of(
        cls, mean: Sequence[float] | None, std: Sequence[float] | None, pixel_range: int, bgr: bool
    ) -> "Preprocessing":
        if pixel_range not in (1, 255):
            raise InputError(f"pixel_range={pixel_range!r} is not allowed: give 1 or 255.")
        means, stds = (None if part is None else _values(part) for part in (mean, std))
        if pixel_range == 1 and max(map(abs, (0, *(means or ()), *(stds or ())))) > 2:
            raise InputError(
                f"mean={mean} and std={std} must be for [0, 1]: divide them by 255, or set "
                "pixel_range to 255."
            )
        return cls(means, stds, pixel_range, bool(bgr))

    def normalisation(self) -> Normalisation | None:
        mean, std = self.mean, self.std
        if mean is None and std is None and (self.bgr or self.pixel_range != 1):
            mean, std = (0,), (1,)
        scaled = (
            None if v is None else [each / self.pixel_range for each in v] for v in (mean, std)
        )
        found = Normalisation.of(*scaled)
        return found and replace(found, bgr=self.bgr)

    def usual_normalisations(self, channels: int) -> list["Preprocessing"]:
        usual = {1: _GREY_NORMALISATIONS, 3: _COLOUR_NORMALISATIONS}.get(channels, ())
        halves = (0.5,) * channels
        plain = (None, None, 1), (None, None, 255), (halves, halves, 1)
        return [self._in_this_order(*each) for each in (*plain, *usual)]

    def standardising(self, pixels: Tensor) -> "Preprocessing":
        """With the mean and std of `pixels` themselves."""
        std, mean = torch.std_mean(pixels, (0, 2, 3))
        return self._in_this_order(_values(mean, 3), _values(std.clamp(min=0.001), 3), 1)

    def _in_this_order(self, mean: Values, std: Values, pixel_range: int) -> "Preprocessing":
        other = Preprocessing(mean, std, pixel_range, size=self.size)
        return other.with_channels_reversed() if self.bgr else other

    def with_channels_reversed(self) -> "Preprocessing":
        mean, std = (values and values[::-1] for values in (self.mean, self.std))
        return replace(self, mean=mean, std=std, bgr=not self.bgr)

    def flags_from(self, given: "Preprocessing") -> str:
        """What to write on a command line that asked for `given`."""
        old, new = given._flags(), self._flags()
        if given.declared and self.mean is None and self.pixel_range == 1:
            new = replace(self, mean=(0,), std=(1,))._flags()
        if self.size == given.size:
            old.pop("--image_size", None)
            new.pop("--image_size", None)
        use = " ".join(f"{flag} {new[flag]}".strip() for flag in new)
        dropped = " and ".join(flag for flag in old if flag not in new)
        return ", and ".join(
            filter(None, [use and f"use {use}", dropped and f"leave out {dropped}"])
        )

    def _flags(self) -> dict[str, str]:
        numbers = {
            "--mean": self.mean,
            "--std": self.std,
            "--pixel_range": None if self.pixel_range == 1 else [self.pixel_range],
            "--bgr": [] if self.bgr else None,
            "--image_size": self.size and dict.fromkeys(self.size),
        }
        return {
            flag: " ".join(f"{value:g}" for value in values)
            for flag, values in numbers.items()
            if values is not None
        }


def _values(numbers: Sequence[float] | Tensor, digits: int | None = None) -> tuple[float, ...]:
    values = torch.as_tensor(numbers, dtype=torch.float64).flatten().tolist()
    return tuple(value if digits is None else round(value, digits) for value in values)
