"""Chooses the images that are safest to start a cleaning on."""

import torch
from torch import Tensor

from ibau_lightning.screening.clusters import CROWDED, FEWEST_IN_CLASS, standardised

# The share of each class that is taken. A small set needs more, up to half, to train on.
_SHARE, _WANTED = 0.3, 500


def typical_images(
    features: Tensor, predictions: Tensor, usable: Tensor, trusted: Tensor, foreign: Tensor
) -> Tensor:
    """A mask of the trusted images, and of those nearest to the median of their predicted class.

    Args:
        features: From the network's middle layers, where a trigger is plain to see but has not yet
            made its images look like the target class.
        predictions: The original model's class for each image.
        usable: A mask of the images that may be chosen.
        trusted: A mask of the images that are known to be clean.
        foreign: A mask of the images that do not count as members of their class.
    """
    features = standardised(features)
    classes, counts = predictions.unique(return_counts=True)
    usual = int(counts.median())
    share = max(_SHARE, min(0.5, _WANTED / len(features)))
    chosen = trusted.clone()
    if usual < FEWEST_IN_CLASS:
        # All that can be told is that a trigger's target has far more images than the others.
        sparse = torch.isin(predictions, classes[counts < usual + FEWEST_IN_CLASS // 2])
        return chosen | (sparse & usable & (torch.arange(len(chosen)) % 2 == 0))
    for label, count in zip(classes.tolist(), counts.tolist(), strict=True):
        members = (predictions == label) & (~foreign | trusted)
        anchors = members & trusted if (members & trusted).sum() >= FEWEST_IN_CLASS else members
        rows = (members & usable & ~trusted).nonzero()[:, 0]
        distances = (features[rows] - features[anchors].median(0).values).norm(dim=1)
        wanted = round(share * min(count, CROWDED * usual)) - int((members & trusted).sum())
        chosen[rows[distances.argsort(stable=True)[: max(0, wanted)]]] = True
    return chosen
