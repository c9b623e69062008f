"""Chooses the images that are safest to start a cleaning on."""

import torch
from torch import Tensor

# The share of each class that is taken. A small set needs more, up to half, to train on.
_SHARE, _WANTED = 0.3, 500
# A class is crowded if it has this many times the images of the median class.
_CROWDED = 1.5
# The median of fewer images says nothing about their class.
_FEWEST_IN_CLASS = 8
# Clean-label poison can fill a class without crowding it. The class is then split: its least
# foreign eighth lies this share of the class's radius away from its median.
_NATIVE_PART, _SPLIT = 8, 0.75
_SHRINKAGE = 0.1


def typical_images(
    features: Tensor, predictions: Tensor, usable: Tensor, trusted: Tensor
) -> Tensor:
    """A mask of the trusted images, and of those nearest to the median of their predicted class.

    Args:
        features: From the network's middle layers, where a trigger is plain to see but has not yet
            made its images look like the target class.
        predictions: The original model's class for each image.
        usable: A mask of the images that may be chosen.
        trusted: A mask of the images that are known to be clean.
    """
    features = (features - features.mean(0)) / features.std(0).clamp(min=1e-4)
    classes, counts = predictions.unique(return_counts=True)
    usual = int(counts.median())
    share = max(_SHARE, min(0.5, _WANTED / len(features)))
    chosen = trusted.clone()
    if usual < _FEWEST_IN_CLASS:
        # All that can be told is that a trigger's target has far more images than the others.
        sparse = torch.isin(predictions, classes[counts < usual + _FEWEST_IN_CLASS // 2])
        return chosen | (sparse & usable & (torch.arange(len(chosen)) % 2 == 0))
    for label, count in zip(classes.tolist(), counts.tolist(), strict=True):
        members = predictions == label
        anchors, allowed = features[members], members & usable & ~trusted
        if (members & trusted).sum() >= _FEWEST_IN_CLASS:
            anchors = features[members & trusted]
        elif count > _CROWDED * usual:
            anchors = _least_foreign(anchors, features[~members], usual // 2)
        elif count >= _NATIVE_PART * _FEWEST_IN_CLASS and not members.all():
            native = _least_foreign(anchors, features[~members], count // _NATIVE_PART)
            centres = torch.stack([anchors.median(0).values, native.median(0).values])
            to_median, to_native = torch.cdist(centres, features)
            if centres[0].dist(centres[1]) > _SPLIT * to_median[members].median():
                anchors, allowed = native, allowed & (to_native < to_median)
        rows = allowed.nonzero()[:, 0]
        distances = (features[rows] - anchors.median(0).values).norm(dim=1)
        wanted = round(share * min(count, _CROWDED * usual)) - int((members & trusted).sum())
        chosen[rows[distances.argsort(stable=True)[: max(0, wanted)]]] = True
    return chosen


def _least_foreign(members: Tensor, others: Tensor, count: int) -> Tensor:
    """The members with the smallest Mahalanobis distance from the other classes' images.

    Triggered images can be the majority of their class, and its median is then one of them. But a
    trigger is like nothing in the other classes, whereas an object is made of the same parts.
    """
    covariance = others.T.cov(correction=0)
    covariance.diagonal().add_(_SHRINKAGE)
    offsets = members - others.mean(0)
    distances = (torch.linalg.solve(covariance, offsets.T).T * offsets).sum(1)
    return members[distances.argsort(stable=True)[:count]]
