"""Chooses the images that are safest to start a cleaning on."""

import torch
from torch import Tensor
from torch.nn import functional as F

# The share of each class that is taken. A small set needs more, up to half, to train on.
_SHARE, _WANTED = 0.3, 500
# A class is crowded if it has this many times the images of the median class.
_CROWDED = 1.5
# The median of fewer images says nothing about their class, nor can fewer than the second be split.
_FEWEST_IN_CLASS, _FEWEST_TO_SPLIT = 8, 64
# A class is split if its two clusters lie this many standard deviations apart. Cutting a single
# normal distribution in two gives 2.7.
_SPLIT = 5.3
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
    features = _standardised(features)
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
        anchors = members & trusted
        if anchors.sum() < _FEWEST_IN_CLASS:
            anchors = members = members & ~_foreign(features, members, count > _CROWDED * usual)
        rows = (members & usable & ~trusted).nonzero()[:, 0]
        distances = (features[rows] - features[anchors].median(0).values).norm(dim=1)
        wanted = round(share * min(count, _CROWDED * usual)) - int((members & trusted).sum())
        chosen[rows[distances.argsort(stable=True)[: max(0, wanted)]]] = True
    return chosen


def foreign_images(features: Tensor, predictions: Tensor, trusted: Tensor) -> Tensor:
    """A mask of the foreign cluster of each split class, unless trusted images vouch for it.

    Clean-label poison keeps its class when the backdoor goes, so this may be its only sign.
    """
    features, foreign = _standardised(features), torch.zeros_like(trusted)
    for label in predictions.unique():
        cluster = _foreign(features, predictions == label, is_crowded=False)
        if (cluster & trusted).sum() < _FEWEST_IN_CLASS:
            foreign |= cluster
    return foreign


def _foreign(features: Tensor, members: Tensor, is_crowded: bool) -> Tensor:
    """If the class is crowded or split, a mask of its cluster that is less like the other classes.

    Triggered images can be the majority of their class, and its median is then one of them. But a
    trigger is like nothing in the other classes, whereas an object is made of the same parts. So
    the features are whitened by the other classes, and cut along their first principal component.
    """
    foreign, others = torch.zeros_like(members), features[~members]
    if len(others) < 2 or not (is_crowded or members.sum() >= _FEWEST_TO_SPLIT):
        return foreign
    covariance = others.T.cov(correction=0).reshape(features.shape[1], -1)
    covariance.diagonal().add_(_SHRINKAGE)
    root, offsets = torch.linalg.cholesky(covariance), features[members] - others.mean(0)
    whitened = torch.linalg.solve_triangular(root, offsets.T, upper=False).T
    upper, separation = _two_means(_first_component(F.normalize(whitened, dim=1)))
    if separation > (0 if is_crowded else _SPLIT):
        far, near = (whitened[side].mean(0).norm() for side in (upper, ~upper))
        foreign[members] = upper if far > near else ~upper
    return foreign


def _first_component(rows: Tensor) -> Tensor:
    """Each row's place along the first principal component, by power iteration."""
    rows = rows - rows.mean(0)
    places = rows @ rows[rows.norm(dim=1).argmax()]
    for _ in range(30):
        places = rows @ F.normalize(places @ rows, dim=0)
    return places


def _two_means(values: Tensor) -> tuple[Tensor, float]:
    """A mask of the upper cluster, and its distance from the lower in standard deviations."""
    upper = values > values.mean()
    if upper.all() or not upper.any():
        return upper, 0.0
    for _ in range(10):
        high, low = values[upper].mean(), values[~upper].mean()
        upper = values > (high + low) / 2
    spread = (values - high.where(upper, low)).square().mean().sqrt()
    return upper, float((high - low) / spread.clamp(min=1e-6))


def _standardised(features: Tensor) -> Tensor:
    return (features - features.mean(0)) / features.std(0).clamp(min=1e-4)
