"""Patterns that are added to the image. They differ in what makes a pattern large."""

import copy
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.errors import require_fraction, require_positive
from ibau_lightning.minimax.balls import l2_scale, unit
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.search.space import Space
from ibau_lightning.search.variations import blurred

# Enough to average a spectrum or a map of sensitivity.
_SAMPLE = 32
# Below this many cycles an image the spectrum is taken as flat, or every δ would be a mere tint.
_FLAT_CYCLES = 3
# Classes without a backdoor are told by shapes in brightness. A δ this coarse and
# this dim cannot draw those.
_COLOUR_CELLS = 10
_DIMMING = 0.6
# The share of an ascent over which a patch closes in; the rest is for its content.
_CLOSING = 0.7
# Above 1, since an ordinary patch gains more than in proportion where the network looks most.
_EQUALISING = 1.4
# On large images the gradient at single pixels is mostly noise, and δ would gain next to nothing.
_PATCH_CELLS = 32


class Faint(Space):
    """Any pattern of a small ℓ2 norm: invisible triggers, and those of a few pixels.

    Args:
        radius: The ℓ2 norm of δ for 3×32×32 images. It grows with the root of the image's size.

    Raises:
        InputError: If `radius` is not positive.
    """

    description = "a faint pattern"

    def __init__(self, radius: float = 1.5) -> None:
        require_positive(radius=radius)
        self.radius = radius

    def confine(self, deltas: Tensor) -> Tensor:
        return unit(deltas) * self.radius * l2_scale(deltas)


class Natural(Faint):
    """Patterns with the colours and frequencies of the clean images: stripes and blends.

    Ordinary universal perturbations lie where photographs have little energy, and broad triggers
    do not. So each step is filtered by the images' own power spectrum.

    Args:
        radius: The ℓ2 norm of δ for 3×32×32 images. It grows with the root of the image's size.

    Raises:
        InputError: If `radius` is not positive.
    """

    description = "a broad pattern"
    images = 3
    # Broad triggers stand out least, since every class responds to such patterns too.
    anomaly_threshold = 2.2
    portion = 2.5
    _axes: Tensor
    _filter: Tensor

    def __init__(self, radius: float = 2.75) -> None:
        super().__init__(radius)

    def fitted(self, problem: Problem) -> Self:
        pixels = problem.draw(4 * _SAMPLE)[0].cpu()
        centred = pixels - pixels.mean((0, 2, 3), keepdim=True)
        colours = centred.transpose(0, 1).flatten(1)
        axes = torch.linalg.eigh(colours @ colours.T).eigenvectors
        spectrum = torch.fft.rfft2(_mixed(axes.T, centred)).abs().square().mean(0)
        knee = (min(_FLAT_CYCLES, side - 1) for side in spectrum.shape[1:])
        spectrum = spectrum.minimum(spectrum[:, *knee, None, None])
        fitted, like = copy.copy(self), problem.zeros(0)
        fitted._axes = axes.to(like)
        fitted._filter = (spectrum / spectrum.max().clamp(min=1e-20)).to(like)
        return fitted

    def steer(self, gradients: Tensor) -> Tensor:
        waves = torch.fft.rfft2(_mixed(self._axes.T, gradients)) * self._filter
        return _mixed(self._axes, torch.fft.irfft2(waves, gradients.shape[2:]))


class Colour(Faint):
    """Broad fields of colour, with little change of brightness: blended and smooth triggers.

    Args:
        radius: The ℓ2 norm of δ for 3×32×32 images. It grows with the root of the image's size.

    Raises:
        InputError: If `radius` is not positive.
    """

    description = "a wash of colour"
    anomaly_threshold = 2.4

    def __init__(self, radius: float = 3.5) -> None:
        super().__init__(radius)

    def steer(self, gradients: Tensor) -> Tensor:
        coarse = blurred(gradients, _COLOUR_CELLS)
        return coarse - _DIMMING * coarse.mean(1, keepdim=True)


class Patch(Faint):
    """Strong patterns on a small part of the image, wherever that is.

    δ begins on the whole image, and closes in on the places where its class responds more than
    the network usually does there. It is no finer than a grid of 32 cells across.

    Args:
        radius: The ℓ2 norm of δ for 3×32×32 images. It grows with the root of the image's size.
        area: The share of the image that δ ends on.

    Raises:
        InputError: If `radius` is not positive, or `area` is not above 0 and at most 1.
    """

    description = "a small patch"
    # A class without a backdoor is seldom told by so little of the image.
    clean_deviations = 2.2
    untargeted = True
    anomaly_threshold = 2.5
    _usual: Tensor | float

    def __init__(self, radius: float = 4.5, area: float = 0.035) -> None:
        super().__init__(radius)
        require_positive(area=area)
        require_fraction(area=area)
        self.area = area

    def fitted(self, problem: Problem) -> Self:
        pixels, _ = problem.draw(_SAMPLE)
        logits = problem.network(pixels.requires_grad_())
        (gradients,) = torch.autograd.grad(logits, pixels, problem.uniform(*logits.shape) - 0.5)
        usual = _energy(_energy(unit(gradients.nan_to_num(0, 0, 0))).mean(0, keepdim=True).sqrt())
        # A trigger that every class responds to must not pass for what is usual in its place.
        usual = torch.stack([usual, usual.flip(2), usual.flip(3), usual.flip(2, 3)]).amin(0)
        fitted = copy.copy(self)
        fitted._usual = (usual / usual.mean().clamp(min=1e-20) + 0.01) ** _EQUALISING
        return fitted

    def variants(self) -> list[Self]:
        # Discounting the places where the network looks most hides a trigger that lies there. It
        # must be small, since a whole patch there can draw an ordinary class.
        dot = copy.copy(self)
        dot._usual = 1.0
        dot.radius, dot.area = self.radius * 2 / 3, self.area / 3
        return [self, dot]

    def move(self, deltas: Tensor, velocity: Tensor, progress: float) -> Tensor:
        if min(velocity.shape[2:]) > _PATCH_CELLS:
            velocity = blurred(velocity, _PATCH_CELLS)
        energy = _energy(velocity)
        occupied = _energy(deltas) > 0  # With the neighbours, so that a patch can creep.
        occupied |= ~occupied.any((2, 3), keepdim=True)
        promise = (_energy((energy / self._usual).sqrt()) * occupied).flatten(1)
        count = max(1, round(promise.shape[1] * self.area ** min(1, progress / _CLOSING)))
        least = promise.topk(count).values[:, -1:]
        kept = (promise >= least).view_as(occupied) & occupied
        # Every place gets a like step, or the sensitive middle would take the whole norm.
        even = velocity / energy.sqrt().clamp(min=1e-12)
        return super().move(deltas * kept, even * kept, progress)


def _mixed(matrix: Tensor, images: Tensor) -> Tensor:
    return torch.einsum("dc,nchw->ndhw", matrix, images)


def _energy(images: Tensor) -> Tensor:
    """The mean square around each pixel, over about a tenth of the image's side."""
    reach = max(1, round(min(images.shape[2:]) / 32))
    squares = images.square().mean(1, keepdim=True)
    return F.avg_pool2d(squares, 2 * reach + 1, 1, reach, count_include_pad=False)
