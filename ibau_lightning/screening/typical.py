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
    native = ~foreign_images(features, predictions, trusted)
    for label, count in zip(classes.tolist(), counts.tolist(), strict=True):
        members = (predictions == label) & (native | trusted)
        anchors = members & trusted if (members & trusted).sum() >= _FEWEST_IN_CLASS else members
        rows = (members & usable & ~trusted).nonzero()[:, 0]
        distances = (features[rows] - features[anchors].median(0).values).norm(dim=1)
        wanted = round(share * min(count, _CROWDED * usual)) - int((members & trusted).sum())
        chosen[rows[distances.argsort(stable=True)[: max(0, wanted)]]] = True
    return chosen


def foreign_images(features: Tensor, predictions: Tensor, trusted: Tensor) -> Tensor:
    """In each crowded or split class, a mask of the cluster that is less like the other classes.

    Triggered images can be the majority of their class, and its median is then one of them. But a
    trigger is like nothing in the other classes, whereas an object is made of the same parts. A
    cluster that holds enough trusted images is not foreign.
    """
    features, foreign = _standardised(features), torch.zeros_like(trusted)
    classes, counts = predictions.unique(return_counts=True)
    crowded = (counts > _CROWDED * counts.median()) & (counts >= _FEWEST_IN_CLASS)
    for row in (crowded | (counts >= _FEWEST_TO_SPLIT)).nonzero()[:, 0]:
        members = predictions == classes[row]
        cluster, separation = _farther_cluster(features[members], features[~members])
        vouched_for = trusted[members][cluster].sum() >= _FEWEST_IN_CLASS
        if separation > (0 if crowded[row] else _SPLIT) and not vouched_for:
            foreign[members] = cluster
    return foreign


def _farther_cluster(members: Tensor, others: Tensor) -> tuple[Tensor, float]:
    """Whitens the members by the others, and cuts them along their first principal component.

    Returns a mask of the cluster that lies farther from the others, and the clusters' separation.
    """
    if len(others) < 2:
        return members.new_zeros(len(members), dtype=torch.bool), 0.0
    covariance = others.T.cov(correction=0).reshape(others.shape[1], -1)
    covariance.diagonal().add_(_SHRINKAGE)
    root, offsets = torch.linalg.cholesky(covariance), members - others.mean(0)
    whitened = torch.linalg.solve_triangular(root, offsets.T, upper=False).T
    places = _first_component(F.normalize(whitened, dim=1))
    if not (upper := _two_means(places)).any():
        return upper, 0.0
    if whitened[upper].mean(0).norm() < whitened[~upper].mean(0).norm():
        places, upper = -places, ~upper
    far, near = places[upper].mean(), places[~upper].mean()
    spread = (places - far.where(upper, near)).square().mean().sqrt().clamp(min=1e-6)
    # A dozen triggered images would teach the backdoor again, so the borderline ones count too.
    return places > (3 * near + far) / 4, float((far - near) / spread)


def _first_component(rows: Tensor) -> Tensor:
    """Each row's place along the first principal component, by power iteration."""
    rows = rows - rows.mean(0)
    places = rows @ rows[rows.norm(dim=1).argmax()]
    for _ in range(30):
        places = rows @ F.normalize(places @ rows, dim=0)
    return places


def _two_means(values: Tensor) -> Tensor:
    """A mask of the upper cluster, which is empty if all values are equal."""
    upper = values > (values.min() + values.max()) / 2
    for _ in range(10 if upper.any() else 0):
        upper = values > (values[upper].mean() + values[~upper].mean()) / 2
    return upper


def _standardised(features: Tensor) -> Tensor:
    return (features - features.mean(0)) / features.std(0).clamp(min=1e-4)
