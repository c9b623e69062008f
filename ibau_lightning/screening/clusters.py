"""Finds, within a class, a cluster of images that is not like a real class.

Triggered images can be the majority of their class, and its median is then one of them. Two things
give them away. A trigger resembles nothing in the other classes, whereas an object is made of the
same parts. And images that were taken from many classes still differ as those classes do.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

# A class is crowded if it has this many times the images of the median class.
CROWDED = 1.5
# Fewer images say nothing about their class, nor can fewer than the second number show a split.
FEWEST_IN_CLASS, _FEWEST_TO_SPLIT = 8, 64
# A class is split if its two clusters lie this many standard deviations apart. Cutting a single
# normal distribution in two gives 2.7.
_SPLIT = 5.3
# A smaller share of a class could be just its misclassified images, which resemble other classes.
_LEAST_NATIVE = 0.125
_SHRINKAGE = 0.1
# The distances of two clusters can differ far more than their variances do.
_VARIANCE_POWER = 3


class Foreign(NamedTuple):
    """Masks of the foreign clusters.

    Attributes:
        possible: In crowded and in split classes. A class may well be crowded for no bad reason.
        distinct: In split classes alone.
    """

    possible: Tensor
    distinct: Tensor


def foreign_clusters(features: Tensor, predictions: Tensor, trusted: Tensor) -> Foreign:
    """A cluster that holds enough trusted images is not foreign."""
    features, found = standardised(features), Foreign(trusted & False, trusted & False)
    classes, rows, counts = predictions.unique(return_inverse=True, return_counts=True)
    if len(classes) < 2:
        return found
    crowded = (counts > CROWDED * counts.median()) & (counts >= FEWEST_IN_CLASS)
    products = features.T @ features
    sums = features.new_zeros(len(classes), features.shape[1]).index_add(0, rows, features)
    centres = sums / counts[:, None]
    for row in (crowded | (counts >= _FEWEST_TO_SPLIT)).nonzero()[:, 0]:
        members = predictions == classes[row]
        whiten = _whitening_by_others(features[members], products, len(features))
        other_centres = whiten(centres[classes != classes[row]])
        cluster, separation = _foreign_cluster(whiten(features[members]), other_centres)
        vouched_for = trusted[members][cluster].sum() >= FEWEST_IN_CLASS
        if not vouched_for and (~cluster).sum() >= _LEAST_NATIVE * len(cluster):
            is_split = separation > _SPLIT and len(cluster) >= _FEWEST_TO_SPLIT
            found.possible[members] = cluster & (crowded[row] | is_split)
            found.distinct[members] = cluster & is_split
    return found


def standardised(features: Tensor) -> Tensor:
    return (features - features.mean(0)) / features.std(0).clamp(min=1e-4)


def _whitening_by_others(
    members: Tensor, products: Tensor, total: int
) -> Callable[[Tensor], Tensor]:
    """`products` is XᵀX of all `total` rows, whose mean is zero, so no class needs another pass."""
    others = total - len(members)
    mean = -members.sum(0) / others
    covariance = (products - members.T @ members) / others - mean.outer(mean)
    covariance.diagonal().add_(_SHRINKAGE)
    root = torch.linalg.cholesky(covariance)
    return lambda rows: torch.linalg.solve_triangular(root, (rows - mean).T, upper=False).T


def _foreign_cluster(rows: Tensor, other_centres: Tensor) -> tuple[Tensor, float]:
    """Cuts the rows along their first principal component.

    Returns a mask of the cluster that is less like a real class, and the clusters' separation.
    """
    places = _first_component(F.normalize(rows, dim=1))
    if not (upper := _two_means(places)).any():
        return upper, 0.0
    # A cluster of copies does not vary at all, so each is taken to vary a little in any direction.
    noise = _SHRINKAGE * rows.var(0).mean()
    lower_cluster, upper_cluster = (
        _foreignness(rows[each], other_centres, noise) for each in (~upper, upper)
    )
    if upper_cluster < lower_cluster:
        places, upper = -places, ~upper
    far, near = places[upper].mean(), places[~upper].mean()
    spread = (places - far.where(upper, near)).square().mean().sqrt().clamp(min=1e-6)
    # A dozen triggered images would teach the backdoor again, so the borderline ones count too.
    return places > (3 * near + far) / 4, float((far - near) / spread)


def _foreignness(rows: Tensor, other_centres: Tensor, noise: Tensor) -> Tensor:
    """A cluster's distance from the other classes, weighted by its variance between them.

    The distance alone would not do: under a faint trigger, images stay nearer to the classes that
    they came from than a real class is.
    """
    offsets = rows - (centre := rows.mean(0))
    between = (offsets @ other_centres.T).square().mean(0) + noise * other_centres.square().sum(1)
    share = between.sum() / (offsets.square().mean(0) + noise).sum()
    # A single other class has its centre at zero, and rounding must not decide then.
    return centre.norm() * share.clamp(min=1e-4) ** _VARIANCE_POWER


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
