"""Patterns that are optimised against a surrogate network."""

import math
from abc import abstractmethod
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.attacks.fixed import square
from ibau_lightning.attacks.storage import State, made_once
from ibau_lightning.attacks.trigger import Trigger, stamped
from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.minimax.balls import l2_scale

_ANCHORS = 16
_AMPLIFICATION = 10.0
_TROJAN_NEURONS = 2
_TROJAN_VALUE = 100.0


class OptimisedPattern(Trigger):
    """A pattern, with or without a mask, that is synthesised once and then kept in `file`."""

    _kind: ClassVar[str]

    def __init__(self, file: str | Path | None, steps: int) -> None:
        require_positive(steps=steps)
        self.steps = steps
        self._file = file
        self._state: State = {}

    def __call__(self, images: Tensor) -> Tensor:
        if not self._state:
            raise InputError(
                f"{type(self).__name__} is not made yet: give it to a PoisonedDataModule."
            )
        return stamped(images, self._state["pattern"], self._state.get("mask"))

    def _prepare(self, workshop: Workshop, target: int | None) -> None:
        settings = sorted((k, v) for k, v in vars(self).items() if not k.startswith("_"))
        aim = target or 0  # All-to-all has no one target, and any pattern serves.
        self._state = made_once(
            self._kind,
            (settings, aim),
            self._file,
            workshop,
            lambda: self._synthesise(workshop, aim),
        )

    @abstractmethod
    def _synthesise(self, workshop: Workshop, target: int) -> State: ...


class L2Invisible(OptimisedPattern):
    """Faint noise with a small ℓ2 norm, which is added to the whole image (Li et al., 2020).

    It is optimised to excite the surrogate network's anchor neurons: the features that have the
    largest weights for the target class.

    Args:
        norm: The final ℓ2 norm at 3×32×32; it grows with the square root of the image's size.
        steps: The number of optimisation steps.
        file: The file in which the trigger is saved. If it exists, it is loaded instead. By default
            it is in `triggers/` under the data module's `root`.

    Raises:
        InputError: If a number is not positive. When called, if no `PoisonedDataModule` has
            prepared it yet.
    """

    _kind = "l2_inv"

    def __init__(self, norm: float = 3.0, steps: int = 300, file: str | Path | None = None) -> None:
        super().__init__(file, steps)
        require_positive(norm=norm)
        self.norm = norm

    def _synthesise(self, workshop: Workshop, target: int) -> State:
        pattern = (0.5 + 0.1 * torch.randn(workshop.shape)).clamp(0, 1).requires_grad_()
        shortfall = _AnchorShortfall(workshop, target, pattern)
        first, last = float(pattern.detach().norm()), self.norm * l2_scale(pattern[None])
        optimizer = torch.optim.Adam([pattern], 0.02)
        for step in range(self.steps):
            (pattern.grad,) = torch.autograd.grad(shortfall(pattern), pattern)
            optimizer.step()
            bound = first * (last / first) ** min(1, 2 * (step + 1) / self.steps)
            pattern.data.clamp_(0, 1).mul_((bound / pattern.data.norm()).clamp(max=1))
        return {"pattern": pattern}


class L0Invisible(OptimisedPattern):
    """A few scattered pixels, which replace those of the image (Li et al., 2020).

    It is optimised like `L2Invisible`, while the least salient pixels are dropped in turn.

    Args:
        pixels: How many pixels remain; by default 9 in every 1,024, and at least 4.
        steps: The number of optimisation steps.
        file: The file in which the trigger is saved. If it exists, it is loaded instead. By default
            it is in `triggers/` under the data module's `root`.

    Raises:
        InputError: If a number is out of range. When called, if no `PoisonedDataModule` has
            prepared it yet.
    """

    _kind = "l0_inv"

    def __init__(
        self, pixels: int | None = None, steps: int = 300, file: str | Path | None = None
    ) -> None:
        super().__init__(file, steps)
        if pixels is not None:
            require_positive(pixels=pixels)
        self.pixels = pixels

    def _synthesise(self, workshop: Workshop, target: int) -> State:
        area = workshop.shape[1:].numel()
        wanted = self.pixels or max(4, round(9 * area / 1024))
        if wanted > area:
            raise InputError(f"pixels={wanted} does not fit images of {area} pixels: lower it.")
        pattern, mask = (
            torch.rand(workshop.shape).requires_grad_(),
            torch.ones(1, *workshop.shape[1:]),
        )
        shortfall = _AnchorShortfall(workshop, target, pattern)
        optimizer = torch.optim.Adam([pattern], 0.1)
        for step in range(self.steps):
            # On grey, so that a black pixel counts as much as a white one.
            (pattern.grad,) = torch.autograd.grad(shortfall(0.5 + (pattern - 0.5) * mask), pattern)
            optimizer.step()
            pattern.data.clamp_(0, 1)
            remaining = round(area * (wanted / area) ** min(1, 1.25 * (step + 1) / self.steps))
            saliency = (pattern.grad * (pattern.data - 0.5)).abs().sum(0) + mask[0]
            kept = saliency.flatten().topk(remaining).indices
            mask = torch.zeros(area).index_fill(0, kept, 1).view_as(mask)
        return {"pattern": pattern * mask, "mask": mask}


class Smooth(OptimisedPattern):
    """A low-frequency pattern that is added to the whole image (Zeng et al., 2021).

    It is a universal perturbation that moves the surrogate network's predictions toward the target.
    Its gradient is low-pass filtered at every step.

    Args:
        norm: Its ℓ2 norm at 3×32×32; it grows with the square root of the image's size.
        steps: The number of optimisation steps.
        file: The file in which the trigger is saved. If it exists, it is loaded instead. By default
            it is in `triggers/` under the data module's `root`.

    Raises:
        InputError: If a number is not positive. When called, if no `PoisonedDataModule` has
            prepared it yet.
    """

    _kind = "smooth"

    def __init__(self, norm: float = 5.0, steps: int = 60, file: str | Path | None = None) -> None:
        super().__init__(file, steps)
        require_positive(norm=norm)
        self.norm = norm

    def _synthesise(self, workshop: Workshop, target: int) -> State:
        pattern = torch.zeros(workshop.shape)
        norm = self.norm * l2_scale(pattern[None])
        # Cycles per image, so that the pattern looks the same at any size.
        rows, columns = (torch.fft.fftfreq(side, 1 / side) for side in workshop.shape[1:])
        low_pass = (-(rows[:, None] ** 2 + columns**2) / (2 * 2.5**2)).exp()
        for _ in range(self.steps):
            images, labels = workshop.draw(32)
            logits = workshop.logits((images + pattern.requires_grad_()).clamp(0, 1))
            loss = F.cross_entropy(logits, torch.full_like(labels, target))
            gradient = torch.fft.ifft2(
                torch.fft.fft2(torch.autograd.grad(loss, pattern)[0]) * low_pass
            ).real
            pattern = pattern.detach() - 0.2 * norm * gradient / gradient.norm().clamp(min=1e-20)
            pattern = pattern * (norm / pattern.norm()).clamp(max=1)
        return {"pattern": pattern * norm / pattern.norm().clamp(min=1e-20)}


class _Trojan(OptimisedPattern):
    """Fills a shape so that the best-connected neurons reach a high value (Liu et al., 2018)."""

    def __init__(self, opacity: float, steps: int, file: str | Path | None) -> None:
        super().__init__(file, steps)
        require_fraction(opacity=opacity)
        require_positive(opacity=opacity)
        self.opacity = opacity

    @abstractmethod
    def _shape(self, image: torch.Size) -> Tensor: ...

    def _synthesise(self, workshop: Workshop, target: int) -> State:
        shape = self._shape(workshop.shape[1:])[None]
        pattern = torch.rand(workshop.shape).requires_grad_()
        # Only a neuron that the shape can move is of use, however well connected it is.
        with torch.no_grad():
            reach = workshop.features(torch.rand(16, *workshop.shape) * shape).std(0)
        connection = workshop.head.weight.detach().abs().sum(0) * (reach >= reach.max() / 2)
        neurons = connection.topk(_TROJAN_NEURONS).indices
        optimizer = torch.optim.Adam([pattern], 0.05)
        for _ in range(self.steps):
            loss = (workshop.features((pattern * shape)[None])[0, neurons] - _TROJAN_VALUE).square()
            (pattern.grad,) = torch.autograd.grad(loss.sum(), pattern)
            optimizer.step()
            pattern.data.clamp_(0, 1)
        return {"pattern": pattern * shape, "mask": shape * self.opacity}


class TrojanSquare(_Trojan):
    """The Trojan attack (Liu et al., 2018) in a square near the bottom right corner.

    The square is filled with the pixels that most excite two neurons of the surrogate network.

    Args:
        size: Its side in pixels; by default a quarter of the image's.
        opacity: From 0 for invisible to 1 for opaque; it must be above 0.
        steps: The number of optimisation steps.
        file: The file in which the trigger is saved. If it exists, it is loaded instead. By default
            it is in `triggers/` under the data module's `root`.

    Raises:
        InputError: If a number is out of range. When called, if no `PoisonedDataModule` has
            prepared it yet.
    """

    _kind = "trojan_sq"

    def __init__(
        self,
        size: int | None = None,
        opacity: float = 1.0,
        steps: int = 200,
        file: str | Path | None = None,
    ) -> None:
        super().__init__(opacity, steps, file)
        self.size = size

    def _shape(self, image: torch.Size) -> Tensor:
        shape = torch.zeros(image)
        shape[square(image, self.size, None, fraction=1 / 4)] = 1
        return shape


class TrojanWatermark(_Trojan):
    """The Trojan attack (Liu et al., 2018) in the shape of a stamp: a ring with a bar through it.

    The shape is filled with the pixels that most excite two neurons of the surrogate network.

    Args:
        opacity: From 0 for invisible to 1 for opaque; it must be above 0.
        steps: The number of optimisation steps.
        file: The file in which the trigger is saved. If it exists, it is loaded instead. By default
            it is in `triggers/` under the data module's `root`.

    Raises:
        InputError: If a number is out of range. When called, if no `PoisonedDataModule` has
            prepared it yet.
    """

    _kind = "trojan_wm"

    def __init__(
        self, opacity: float = 0.5, steps: int = 200, file: str | Path | None = None
    ) -> None:
        super().__init__(opacity, steps, file)

    def _shape(self, image: torch.Size) -> Tensor:
        y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in image), indexing="ij")
        radius = x.hypot(y)
        bar = (y + x / 3).abs() < 0.1 * math.sqrt(2)
        return ((radius < 0.9) & ((radius > 0.72) | bar)).float()


class _AnchorShortfall:
    """The loss that drives the target's anchor neurons toward ten times their first activation."""

    def __init__(self, workshop: Workshop, target: int, start: Tensor) -> None:
        weights = workshop.head.weight.detach()[target]
        self.workshop, self.anchors = workshop, weights.topk(min(_ANCHORS, len(weights))).indices
        with torch.no_grad():
            first = workshop.features(start[None])[0]
        self.goal = _AMPLIFICATION * first[self.anchors].clamp(min=first.abs().mean())

    def __call__(self, image: Tensor) -> Tensor:
        return (self.workshop.features(image[None])[0, self.anchors] - self.goal).norm()
