"""What screening says of images and of classes."""

from typing import NamedTuple

from torch import Tensor


class Ratings(NamedTuple):
    """One row for each image, on the CPU.

    Attributes:
        prediction: The original model's class.
        corrected: The cleaned model's class.
        score: Higher is more suspicious.
        flagged: Whether the image is taken to carry a trigger. Only an accused class has any.
        matched: Whether an accused class's probe recognises its trigger. Unlike `flagged`, this
            does not depend on the cleaned model, so it can be used to confirm a removal.
    """

    prediction: Tensor
    corrected: Tensor
    score: Tensor
    flagged: Tensor
    matched: Tensor


class Accusation(NamedTuple):
    """A class whose flagged images share a trigger.

    Attributes:
        target: The class.
        images: How many of its images were flagged, among those that the fit had.
        auroc: How well a linear probe tells those from the class's other images, when each image
            is left out of the probe that rates it.
    """

    target: int
    images: int
    auroc: float
