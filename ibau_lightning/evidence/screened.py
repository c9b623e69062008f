"""A summary of screening whose size does not grow with the number of images."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.evidence.confirmation import Confirmation
from ibau_lightning.screening.results import Accusation, Ratings

Kind = Literal["flagged", "ordinary"]
# More flagged images are kept than are shown, because their average reveals a faint trigger.
_EXAMPLES: dict[Kind, int] = {"flagged": 18, "ordinary": 6}
_CLASSES_WITH_EXAMPLES = 24
_LONGEST_SIDE = 224
_COUNTS = ("images", "flagged", "held_out", "held_out_matched", "still_on_target")


class ScreeningSummary:
    """Counts for each predicted class, and a few example images of each accused class.

    The result does not depend on the order or the size of the batches that are added.

    Attributes:
        accusations: The accused classes, the one with the most flagged images first.
        unreadable: How many files could not be read. The caller sets it.
    """

    def __init__(self, num_classes: int, accusations: Iterable[Accusation]) -> None:
        self.num_classes, self.unreadable = num_classes, 0
        self.accusations = sorted(accusations, key=lambda each: (-each.images, each.target))
        self._counts = {name: torch.zeros(num_classes, dtype=torch.long) for name in _COUNTS}
        self._examples: dict[tuple[int, Kind], dict[int, Tensor | None]] = {
            (accused.target, kind): {}
            for accused in self.accusations[:_CLASSES_WITH_EXAMPLES]
            for kind in _EXAMPLES
        }

    def add(self, ratings: Ratings, indices: Tensor, held_out: Tensor | bool) -> None:
        """Count a batch of rated images.

        Args:
            ratings: What the detector said of them.
            indices: Each image's position in the data, which no other image shares.
            held_out: Whether the fit never had the image, for all of them or for each.
        """
        predicted, indices = ratings.prediction, indices.cpu()
        held_out = torch.as_tensor(held_out, device="cpu").expand(len(predicted))
        matched = held_out & ratings.matched
        still = matched & (ratings.corrected == predicted)
        rows = (torch.ones_like(matched), ratings.flagged, held_out, matched, still)
        for name, chosen in zip(_COUNTS, rows, strict=True):
            self._counts[name] += predicted[chosen].bincount(minlength=self.num_classes)

        kinds = {"flagged": ratings.flagged, "ordinary": ~(ratings.flagged | ratings.matched)}
        for (target, kind), kept in self._examples.items():
            offered = indices[kinds[kind] & (predicted == target)].tolist()
            sampled = _sample({*kept, *offered}, kind)
            self._examples[target, kind] = {index: kept.get(index) for index in sampled}

    def load_examples(self, load: Callable[[Tensor], Iterable[Tensor]]) -> None:
        """Fetch the examples, after the last batch.

        `load` maps rising indices to images in [0, 1]. It is called once, as it may be slow.
        """
        homes = {i: kept for kept in self._examples.values() for i in kept if kept[i] is None}
        if missing := sorted(homes):
            for index, image in zip(missing, load(torch.tensor(missing)), strict=True):
                homes[index][index] = _thumbnail(image)

    @property
    def targets(self) -> list[int]:
        """The accused classes, in ascending order."""
        return sorted(accused.target for accused in self.accusations)

    def images(self, target: int | None = None) -> int:
        """How many images were rated: all, or those that the original model gives to `target`."""
        return self._count("images", target)

    def flagged(self, target: int | None = None) -> int:
        """How many of those are taken to carry a trigger."""
        return self._count("flagged", target)

    @property
    def reused(self) -> bool:
        """Whether the detector was fitted on other images than these."""
        return self._count("held_out") == self.images()

    def confirmation(self, target: int | None = None) -> Confirmation:
        """What became of the held-out triggered images of one accused class, or of all."""
        images, still = (self._count(n, target) for n in ("held_out_matched", "still_on_target"))
        return Confirmation(images, still, self.num_classes, pooled=target is None)

    def examples(self, target: int, kind: Kind) -> dict[int, Tensor]:
        """A fair sample of a class's flagged or ordinary images, in [0, 1], by their indices."""
        kept = self._examples.get((target, kind), {})
        return {index: image / 255 for index, image in kept.items() if image is not None}

    def as_json(self) -> dict[str, Any]:
        return {
            "images": self.images(),
            "held_out": self._count("held_out"),
            "flagged": self.flagged(),
            "unreadable": self.unreadable,
            "images_per_class": self._counts["images"].tolist(),
            "flagged_per_class": self._counts["flagged"].tolist(),
            "accusations": [
                {"target": target, "images": images, "auroc": round(auroc, 4)}
                for target, images, auroc in self.accusations
            ],
        }

    def _count(self, name: str, target: int | None = None) -> int:
        return int(self._counts[name].sum() if target is None else self._counts[name][target])


def _sample(indices: Iterable[int], kind: Kind) -> list[int]:
    """The first few by a multiplicative hash, which spreads them over the whole data."""
    return sorted(indices, key=lambda index: (index + 1) * 2654435761 % 2**32)[: _EXAMPLES[kind]]


def _thumbnail(image: Tensor) -> Tensor:
    image = image.detach().float().cpu()
    if (scale := _LONGEST_SIDE / max(image.shape[1:])) < 1:
        size = [max(1, round(side * scale)) for side in image.shape[1:]]
        image = F.interpolate(image[None], size, mode="area")[0]
    return (image.clamp(0, 1) * 255).round().byte()
