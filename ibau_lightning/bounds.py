"""The paper's generalisation bounds, Theorems 2 and 3: how often f(x + δ) errs on unseen images."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError, require_positive

__all__ = ["Bound", "linear_bound", "network_bound"]

_POWER_STEPS = 50
_AFFINE = (nn.Linear, nn.Conv2d, nn.BatchNorm1d, nn.BatchNorm2d)
# Each is 1-Lipschitz and keeps zero.
_NON_EXPANDING = (nn.ReLU, nn.ELU, nn.Tanh, nn.MaxPool2d, nn.Flatten, nn.Dropout, nn.Identity)


@dataclass(frozen=True)
class Bound:
    """A bound on the error under δ, as the sum of its three terms.

    Attributes:
        empirical_risk: The share of the given images whose margin under δ is at most γ.
        complexity: The term from the Rademacher complexity.
        sampling: The term from the confidence.
    """

    empirical_risk: float
    complexity: float
    sampling: float

    @property
    def value(self) -> float:
        """The bound itself: the sum of the three terms."""
        return self.empirical_risk + self.complexity + self.sampling

    @property
    def vacuous(self) -> bool:
        """Whether it says nothing, since no error rate exceeds 1."""
        return not self.value < 1

    def __str__(self) -> str:
        return f"error ≤ {self.value:.3g}" + (" (vacuous)" if self.vacuous else "")


@torch.no_grad()
def linear_bound(
    weight: Tensor,
    images: Tensor,
    labels: Tensor,
    delta: Tensor,
    *,
    radius: float | None = None,
    margin: float = 1.0,
    confidence: float = 0.95,
) -> Bound:
    """The paper's Theorem 2, for a linear model with the logits weight·(x + δ).

    It is computed as printed. Its complexity term does not depend on γ, so trust it only for a
    margin of 1 or more.

    Args:
        weight: The matrix, of shape (classes, inputs). C_θ is its Frobenius norm.
        images: The n clean images. χ is their largest norm.
        labels: Their classes.
        delta: The perturbation δ, with the shape of one image.
        radius: C_δ, the bound on the norm of δ; by default the norm of `delta`.
        margin: γ. An image counts as an error unless its true logit exceeds all others by this.
        confidence: 1 − ξ, the probability with which the bound holds.

    Returns:
        The bound on the error under δ on unseen images, with its three terms.

    Raises:
        InputError: If the shapes do not fit, a number is out of range, or δ exceeds `radius`.
    """
    radius = _checked_radius(images, labels, delta, radius, margin, confidence)
    if weight.ndim != 2 or weight.shape[1] != delta.numel():
        raise InputError(f"weight is {tuple(weight.shape)}: give (classes, {delta.numel()}).")
    largest = float(images.flatten(1).norm(dim=1).max())
    return Bound(
        _risk((images + delta).flatten(1) @ weight.T, labels, margin),
        2 * float(weight.norm()) * (largest + radius) / math.sqrt(len(images)),
        _sampling(len(images), confidence),
    )


@torch.no_grad()
def network_bound(
    model: nn.Module,
    images: Tensor,
    labels: Tensor,
    delta: Tensor,
    *,
    radius: float | None = None,
    margin: float = 1.0,
    confidence: float = 0.95,
) -> Bound:
    """The paper's Theorem 3, for a network that is a chain of layers.

    The theorem has no biases, so the complexity omits them. Convolutions and BatchNorm count as the
    matrices that they apply. Spectral norms are estimated by power iteration.

    Args:
        model: A chain of affine and 1-Lipschitz layers, without skip connections.
        images: The n clean images.
        labels: Their classes.
        delta: The perturbation δ, with the shape of one image.
        radius: C_δ, the bound on the norm of δ; by default the norm of `delta`.
        margin: γ. An image counts as an error unless its true logit exceeds all others by this.
        confidence: 1 − ξ, the probability with which the bound holds.

    Returns:
        The bound on the error under δ on unseen images, with its three terms.

    Raises:
        InputError: If `model` is no such chain, the shapes do not fit, a number is out of range, or
            δ exceeds `radius`.

    Example:
        >>> images, labels = torch.rand(100, 3, 32, 32), torch.randint(10, (100,))
        >>> network_bound(SmallVGG(), images, labels, torch.zeros(3, 32, 32), radius=10).vacuous
        True
    """
    radius = _checked_radius(images, labels, delta, radius, margin, confidence)
    model, n = copy.deepcopy(model).eval(), len(images)
    logits = torch.cat([model(batch + delta) for batch in images.split(100)])
    spectral, summed, widths = map(list, zip(*_matrices(model, images[:1]), strict=True))
    summed[0] *= 1 + delta.numel() * math.sqrt(n) * radius
    width = max(delta.numel(), *widths)
    ratios = sum((a / s) ** (2 / 3) for a, s in zip(summed, spectral, strict=True) if s > 0)
    data = (float(images.norm()) + math.sqrt(n)) * math.sqrt(math.log(2 * width * (width + n)))
    covering = 48 * math.log(n) * data / (margin * n) * math.prod(spectral) * ratios**1.5
    return Bound(_risk(logits, labels, margin), 8 / n + covering, _sampling(n, confidence))


def _checked_radius(
    images: Tensor,
    labels: Tensor,
    delta: Tensor,
    radius: float | None,
    margin: float,
    confidence: float,
) -> float:
    require_positive(margin=margin)
    if not 0 < confidence < 1:
        raise InputError(f"confidence={confidence} is not allowed: give a value inside 0 to 1.")
    if not len(images) or labels.shape != images.shape[:1] or delta.shape != images.shape[1:]:
        raise InputError(
            f"images {tuple(images.shape)}, labels {tuple(labels.shape)} and delta "
            f"{tuple(delta.shape)} do not fit: give a label for each image, and δ like one image."
        )
    norm = float(delta.norm())
    if radius is not None and not norm <= radius * (1 + 1e-5):
        raise InputError(f"delta has norm {norm:.3g}, outside radius={radius}: raise the radius.")
    return norm if radius is None else radius


def _risk(logits: Tensor, labels: Tensor, margin: float) -> float:
    rivals = logits.scatter(1, labels[:, None], -math.inf).amax(1)
    return 1 - float((logits.gather(1, labels[:, None])[:, 0] > rivals + margin).float().mean())


def _sampling(n: int, confidence: float) -> float:
    return 3 * math.sqrt(math.log(1 / (1 - confidence)) / (2 * n))


def _matrices(model: nn.Module, image: Tensor) -> Iterator[tuple[float, float, int]]:
    """For each matrix of the chain: its spectral norm, its (2,1) norm, and its number of rows."""
    advice = "Theorem 3 covers only a chain of affine and 1-Lipschitz layers"
    layers = [layer for layer in model.modules() if not list(layer.children())]
    if odd := [layer for layer in layers if not isinstance(layer, _AFFINE + _NON_EXPANDING)]:
        raise InputError(f"{advice}: {type(odd[0]).__name__} is none of them.")
    values, shapes = image.clone(), []
    try:
        for layer in layers:
            values = values.flatten(1) if isinstance(layer, nn.Linear) else values
            shapes.append(values.shape)
            values = layer(values)
        chain = torch.allclose(values, model(image.clone()), atol=1e-4)
    except RuntimeError:
        chain = False
    if not chain:
        raise InputError(f"{advice}, and this network is not its layers in order: use one that is.")
    for layer, shape in zip(layers, shapes, strict=True):
        if isinstance(layer, _AFFINE):
            yield _norms(layer, image.new_zeros(shape))


def _norms(layer: nn.Module, zeros: Tensor) -> tuple[float, float, int]:
    offset, transposed = torch.func.vjp(layer, zeros)[:2]
    vector = zeros.clone().normal_(generator=torch.Generator(zeros.device).manual_seed(0))
    for _ in range(_POWER_STEPS):
        image = layer(vector / vector.norm().clamp(min=1e-30)) - offset
        (vector,) = transposed(image)
    if isinstance(layer, nn.Linear | nn.Conv2d):
        squared = {"weight": layer.weight.square(), "bias": None}
        rows = torch.func.functional_call(layer, squared, zeros + 1).sqrt()  # type: ignore[arg-type]
    else:
        rows = (layer(zeros + 1) - offset).abs()
    return float(image.norm()), float(rows.sum()), offset.numel()
