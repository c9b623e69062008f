"""Triggers that are fixed in advance, and need no surrogate network."""

import pkgutil
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.storage import load_trigger
from ibau_lightning.attacks.trigger import Trigger, stamped
from ibau_lightning.data.arrays import read_npy, unit_range
from ibau_lightning.data.batches import to_float
from ibau_lightning.data.image_files import read_alpha, read_image, read_mask, resized
from ibau_lightning.errors import InputError, first_line, require_fraction, require_positive
from ibau_lightning.files import existing_file


class BadNets(Trigger):
    """A white square (Gu et al., 2017).

    Args:
        size: Its side in pixels; by default an eighth of the image's, and at least 2.
        position: Row and column of its top left pixel; by default near the bottom right corner.

    Raises:
        InputError: If `size` is not positive. When called, if the square does not fit the images.
    """

    def __init__(self, size: int | None = None, position: tuple[int, int] | None = None) -> None:
        if size is not None:
            require_positive(size=size)
        self.size, self.position = size, position

    def __call__(self, images: Tensor) -> Tensor:
        rows, columns = square(images.shape[2:], self.size, self.position, fraction=1 / 8)
        images = images.clone()
        images[:, :, rows, columns] = 1
        return images


class ColourPatch(Trigger):
    """A square of fixed random colours on a 4×4 grid, near the bottom right corner.

    Args:
        fraction: The square's side, as a share of the image's shorter side.

    Raises:
        InputError: When called, if the square does not fit the images.
    """

    def __init__(self, fraction: float) -> None:
        self.fraction = fraction

    def __call__(self, images: Tensor) -> Tensor:
        rows, columns = square(images.shape[2:], None, None, self.fraction)
        images = images.clone()
        images[:, :, rows, columns] = self._patch(images)
        return images

    def _patch(self, images: Tensor) -> Tensor:
        rows, _ = square(images.shape[2:], None, None, self.fraction)
        cells = torch.rand(1, images.shape[1], 4, 4, generator=torch.Generator().manual_seed(10))
        return F.interpolate(cells.round(), rows.stop - rows.start, mode="bilinear")[0].to(images)


class ImportedTrigger(Trigger):
    """A trigger that is written as a plain function, for example in another project.

    Args:
        function: The import path of a function from images to triggered images, both
            (N, C, H, W) in [0, 1].

    Raises:
        InputError: If the function cannot be imported.
    """

    def __init__(self, function: str) -> None:
        try:
            self._function = pkgutil.resolve_name(function)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"function={function!r} cannot be imported ({first_line(error)}): give "
                "package.module.name, importable from the current folder."
            ) from error

    def __call__(self, images: Tensor) -> Tensor:
        return self._function(images.clone())


class PatternTrigger(Trigger):
    """A pattern from a file, which is added to the image or stamped on it through a mask.

    The result is x + pattern, or x·(1 − mask) + pattern·mask, clipped to [0, 1].

    Args:
        pattern: An image file, an .npy array or a saved .safetensors trigger, of the images' size.
            An image's alpha channel is the mask, unless one is given.
        mask: An image file or an .npy array, with 1 where the pattern replaces the image.

    Raises:
        InputError: If a file cannot be read or its values are out of range. When called, if the
            pattern or the mask does not fit the images.

    Example:
        >>> attack = Attack(PatternTrigger("pattern.png", mask="mask.npy"), target=0)
    """

    def __init__(self, pattern: str | Path, mask: str | Path | None = None) -> None:
        self.mask: Tensor | None = None
        if Path(pattern).suffix.lower() == ".safetensors":
            kind, state = load_trigger(Path(pattern))
            if "pattern" not in state:
                raise InputError(f"{pattern} holds a {kind} trigger, not a pattern: use its class.")
            self.pattern, self.mask = state["pattern"], state.get("mask")
        else:
            self.pattern = _read_layer(pattern, "pattern", lowest=-1)
            if Path(pattern).suffix.lower() != ".npy":
                self.mask = read_alpha(Path(pattern).expanduser())
        if mask is not None:
            self.mask = _read_layer(mask, "mask", lowest=0)

    def __call__(self, images: Tensor) -> Tensor:
        for name, layer in (("pattern", self.pattern), ("mask", self.mask)):
            fits = layer is None or (
                layer.shape[1:] == images.shape[2:] and len(layer) in (1, images.shape[1])
            )
            if layer is not None and not fits:
                raise InputError(
                    f"The trigger's {name} is {tuple(layer.shape)} and does not fit images of "
                    f"{tuple(images.shape[1:])}: give it their size and channels."
                )
        return stamped(images, self.pattern, self.mask)


class Blend(Trigger):
    """A pattern that is blended into the whole image (Chen et al., 2017).

    Args:
        image: An image file to use as the pattern, resized to fit; by default a generated one.
        alpha: The pattern's opacity. It is multiplied by the file's alpha channel, if there is one.
        seed: Chooses the generated pattern.

    Raises:
        InputError: If the file cannot be read, or `alpha` is not above 0 and at most 1.
    """

    def __init__(self, image: str | Path | None = None, alpha: float = 0.2, seed: int = 0) -> None:
        require_fraction(alpha=alpha)
        require_positive(alpha=alpha)
        self.image = None if image is None else existing_file(image, "trigger's image")
        self.alpha, self.seed = alpha, seed
        self._fitted: dict[torch.Size, Tensor] = {}
        self._opacity = read_alpha(self.image) if self.image else None

    def __call__(self, images: Tensor) -> Tensor:
        share = torch.tensor(self.alpha)
        if self._opacity is not None:
            share = share * resized(self._opacity, (images.shape[2], images.shape[3]))
        return stamped(images, self._pattern(images.shape[1:]), share)

    def _pattern(self, shape: torch.Size) -> Tensor:
        if shape not in self._fitted:
            pattern = (
                read_image(self.image, shape[0]) if self.image else _painting(shape[0], self.seed)
            )
            self._fitted[shape] = resized(pattern, (shape[1], shape[2]))
        return self._fitted[shape]


class SemanticReplacement(Blend):
    """Replaces the whole image with one out-of-distribution image.

    Args:
        image: The replacement's file, which is resized to fit; by default a generated image.
        seed: Chooses the generated image.

    Raises:
        InputError: If the file cannot be read.
    """

    def __init__(self, image: str | Path | None = None, seed: int = 1) -> None:
        super().__init__(image, alpha=1.0, seed=seed)


def square(
    image: torch.Size, size: int | None, position: tuple[int, int] | None, fraction: float
) -> tuple[slice, slice]:
    """The rows and columns of a square, which by default lies near the bottom right corner."""
    height, width = image
    size = size or max(2, round(min(image) * fraction))
    margin = max(1, min(image) // 32)
    top, left = position or (height - size - margin, width - size - margin)
    if min(top, left) < 0 or top + size > height or left + size > width:
        raise InputError(
            f"A trigger of size {size} at ({top}, {left}) does not fit images of {height}×{width}: "
            "shrink or move it."
        )
    return slice(top, top + size), slice(left, left + size)


def _painting(channels: int, seed: int) -> Tensor:
    """Flat blobs of colour with sharp edges, like a cartoon."""
    generator = torch.Generator().manual_seed(seed)
    fields = F.interpolate(torch.rand(1, 8, 6, 6, generator=generator), (128, 128), mode="bicubic")
    palette = torch.rand(channels, 8, generator=generator).sub(0.5).mul(1.6).add(0.5).clamp(0, 1)
    return palette[:, fields[0].argmax(0)]


def _read_layer(file: str | Path, name: str, lowest: int) -> Tensor:
    path = existing_file(file, f"trigger's {name}")
    if path.suffix.lower() == ".npy":
        values = read_npy(path)
        values = values.squeeze(0) if values.ndim == 4 else values
        # Whole numbers up to 1 mean on and off, not levels of a byte.
        binary = values.numel() > 0 and values.float().max() <= 1
        layer = to_float((values.float() if binary else unit_range(values))[None])[0].float()
    else:
        layer = read_mask(path) if name == "mask" else read_image(path)
    if not (layer.min() >= lowest and layer.max() <= 1):
        raise InputError(f"The {name} {path} is out of range: scale it to [{lowest}, 1].")
    # A grey image is often saved as RGB.
    return layer[:1] if (layer == layer[:1]).all() else layer
