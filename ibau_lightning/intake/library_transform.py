"""Compares our preprocessing with that of a model's own library, and follows the library's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ibau_lightning.data.batches import MAX_SIDE
from ibau_lightning.data.framing import Framing, Size
from ibau_lightning.errors import first_line
from ibau_lightning.models.classifier import Normalisation
from ibau_lightning.weights.facts import ModelFacts

# As a mean share of the pixel range. Two implementations of one filter differ by about half this.
_TOLERANCE = 0.005


def follow_transform(
    size: Size, framing: dict[str, Any], facts: ModelFacts
) -> tuple[dict[str, Any], str | None]:
    """The fields of `Framing` that give the library's input, and a sentence if none quite do.

    Our own resizing is kept where it agrees, since it is faster and keeps 16-bit depth.
    """
    channels = facts.channels or 3
    if not (facts.transform and facts.mean and facts.std) or max(size) > MAX_SIDE:
        return framing, None
    if channels not in (1, 3):  # Such data does not come as image files.
        return framing, None
    normalisation = Normalisation(facts.mean, facts.std, facts.bgr)
    library = partial(_as_pixels, facts.transform, normalisation)
    try:
        pairs = [(image, facts.transform(image)) for image in _test_images(size, channels)]
        expected = [(image, normalisation.undo(inputs[None])[0]) for image, inputs in pairs]
    except Exception as error:  # A foreign config can make a library fail in any way.
        return (
            framing,
            f"The model's own preprocessing fails on a test image ({first_line(error)}).",
        )
    for fields in (framing, framing | {"transform": library}):
        ours = [(Framing(size, **fields).of_pil(image, channels), x) for image, x in expected]
        if all(a.shape == b.shape and (a - b).abs().mean() <= _TOLERANCE for a, b in ours):
            return fields, None
    return framing, (
        "On an image that is not square, the model's own preprocessing gives another input than "
        f"ours, which resizes and crops to {size[0]}×{size[1]}. A backdoor that depends on the "
        "difference can be missed."
    )


def _as_pixels(
    transform: Callable[[Image.Image], Tensor], normalisation: Normalisation, image: Image.Image
) -> Tensor:
    return normalisation.undo(transform(image)[None].float())[0].clamp(0, 1)


def _test_images(size: Size, channels: int) -> list[Image.Image]:
    """A wide and a tall image of smooth random colours, on which any shift or crop shows."""
    cells = Image.fromarray(np.random.default_rng(0).integers(0, 256, (6, 6, 3), np.uint8))
    cells, side = cells.convert("L" if channels == 1 else "RGB"), max(size)
    shapes = (2 * side, 3 * side // 2), (5 * side // 4, 7 * side // 4)
    return [cells.resize(shape, Image.Resampling.BICUBIC) for shape in shapes]
