"""A network as a function from pixels in [0, 1] to logits."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ibau_lightning.errors import InputError, first_line
from ibau_lightning.models.checkpointing import without_checkpointing
from ibau_lightning.models.modes import evaluating
from ibau_lightning.models.outputs import as_logits, scores_in
from ibau_lightning.models.straight_through import StraightThrough


@dataclass(frozen=True)
class Normalisation:
    """(x − mean) / std, per channel. With `bgr`, the channels of x are reversed first."""

    mean: tuple[float, ...]
    std: tuple[float, ...]
    bgr: bool = field(default=False, repr=False)
    # Kept per device, so that a step copies nothing from the host.
    _tensors: dict[Any, Tensor] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(
        cls, mean: Sequence[float] | None, std: Sequence[float] | None
    ) -> "Normalisation | None":
        if mean is None and std is None:
            return None
        if mean is None or std is None:
            raise InputError("Only one of mean and std was given: give both, or neither.")
        means, stds = (torch.as_tensor(part, dtype=torch.float64).flatten() for part in (mean, std))
        if len(means) != len(stds) or not ((stds > 0) & (stds + means).isfinite()).all():
            raise InputError(
                f"mean={mean} and std={std} do not fit: give one of each per channel, "
                "with std above zero."
            )
        if means.abs().max() > 2 or stds.max() > 2:
            raise InputError(f"mean={mean} and std={std} must be for [0, 1]: divide them by 255.")
        return cls(tuple(means.tolist()), tuple(stds.tolist()))

    def apply(self, pixels: Tensor) -> Tensor:
        mean, std = self._like(pixels)
        return ((pixels.flip(1) if self.bgr else pixels) - mean) / std

    def undo(self, inputs: Tensor) -> Tensor:
        mean, std = self._like(inputs)
        pixels = inputs * std + mean
        return pixels.flip(1) if self.bgr else pixels

    def _like(self, images: Tensor) -> Tensor:
        if len(self.mean) not in (1, images.shape[1]):
            raise InputError(
                f"mean and std are for {len(self.mean)} channels, but the images have "
                f"{images.shape[1]}: give one value per channel."
            )
        key = images.device, images.dtype
        if key not in self._tensors:
            with torch.inference_mode(False):
                values = torch.tensor([self.mean, self.std], dtype=key[1], device=key[0])
                self._tensors[key] = values[..., None, None]
        return self._tensors[key]


@dataclass(frozen=True)
class Classifier:
    """Calls `network` on pixels. It holds no weights of its own.

    Attributes:
        weights: Parameters to use in place of the network's own.
        piece: The most images that pass at once. Only for eval mode.
        images_per_pass: The most images whose activations are kept. The others' are recomputed.
        straight_through: Pass the gradient through rounding, `detach` and `no_grad`.
    """

    network: nn.Module
    normalisation: Normalisation | None = None
    channels_last: bool = False
    bfloat16: bool = False
    weights: Mapping[str, Tensor] | None = None
    piece: int | None = None
    images_per_pass: int | None = None
    straight_through: bool = False

    def __call__(self, pixels: Tensor) -> Tensor:
        if self.images_per_pass and len(pixels) > self.images_per_pass:
            *early, last = pixels.chunk(-(-len(pixels) // self.images_per_pass))
            logits = [checkpoint(self, part, use_reentrant=False) for part in early]
            return torch.cat([*logits, self(last)])
        if self.piece and len(pixels) > self.piece:
            return torch.cat([self(part) for part in pixels.chunk(-(-len(pixels) // self.piece))])
        scores = scores_in(self.output(pixels), self.network, len(pixels))
        return as_logits(scores).to(pixels.dtype)

    def output(self, pixels: Tensor) -> Any:
        """What the network itself returns."""
        inputs = self.normalisation.apply(pixels) if self.normalisation else pixels
        first = next(self.network.parameters(), inputs)
        inputs = inputs.to(first.dtype) if first.is_floating_point() else inputs
        layout = torch.channels_last if self.channels_last else torch.contiguous_format
        # `clone` and not `contiguous`: a network may edit its input, and a grey image counts as
        # contiguous in both layouts whatever its strides.
        inputs = inputs.clone(memory_format=layout)
        autocast = torch.autocast(pixels.device.type, torch.bfloat16, cache_enabled=False)
        opened = self.straight_through and torch.is_grad_enabled()
        as_trained = self.network.training or torch.compiler.is_compiling()
        with (
            nullcontext() if as_trained else without_checkpointing(self.network),
            autocast if self.bfloat16 else nullcontext(),
            StraightThrough() if opened else nullcontext(),
        ):
            if self.weights is None:
                return self.network(inputs)
            network, weights = self.network, dict(self.weights)
            if isinstance(network, nn.DataParallel):  # `functional_call` refuses it.
                network = network.module
                weights = {name.removeprefix("module."): each for name, each in weights.items()}
            if isinstance(network, torch.jit.ScriptModule):  # It takes this only as a part.
                network = nn.Sequential(network)
                weights = {f"0.{name}": each for name, each in weights.items()}
            return torch.func.functional_call(network, weights, (inputs,))

    def with_weights(self, weights: Mapping[str, Tensor]) -> "Classifier":
        """The same function on other parameters. A traced network lacks those it never uses."""
        names = [name for name, _ in self.network.named_parameters(remove_duplicate=False)]
        return replace(self, weights={name: weights[name] for name in names if name in weights})

    def count_classes(self, pixels: Tensor) -> int:
        """Try the network on a few images, and say why if it cannot take them."""
        try:
            with torch.no_grad(), evaluating(self.network):
                logits = self(pixels)
        except InputError:
            raise
        except (RuntimeError, AssertionError, ValueError) as error:
            raise InputError(_why_images_do_not_fit(self.network, pixels, error)) from error
        if logits.ndim != 2 or len(logits) != len(pixels) or logits.shape[1] < 2:
            raise InputError(
                f"The network returned shape {tuple(logits.shape)} for {len(pixels)} images: "
                "it must return one row of logits per image."
            )
        if not logits.isfinite().all():
            raise InputError(
                "The network returns NaN or infinity on these images: check its weights."
            )
        if (logits >= 0).all() and ((logits.sum(1) - 1).abs() < 1e-4).all():
            raise InputError("The network returns probabilities, not logits: remove its softmax.")
        return logits.shape[1]


def input_channels(network: nn.Module) -> int | None:
    """The channels that the first convolution takes, if there is one."""
    convolutions = (layer for layer in network.modules() if isinstance(layer, nn.Conv2d))
    return next((layer.in_channels for layer in convolutions), None)


def declared_side(network: nn.Module) -> int | None:
    """The image side that a network from timm, Hugging Face or torchvision says it takes."""
    network = uncompiled(network)
    timm = getattr(network, "pretrained_cfg", None)
    for size in (
        getattr(getattr(network, "patch_embed", None), "img_size", None),
        timm.get("input_size") if isinstance(timm, Mapping) else None,
        getattr(getattr(network, "config", network), "image_size", None),
    ):
        side = size[-1] if isinstance(size, tuple | list) and size else size
        if isinstance(side, int) and side > 0:
            return side
    return None


def uncompiled(network: nn.Module) -> nn.Module:
    return getattr(network, "_orig_mod", network)


@contextmanager
def seeded_dropout(generator: torch.Generator) -> Iterator[None]:
    """Seed dropout from `generator`, so that a resumed run repeats the same masks."""
    device = generator.device
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        torch.manual_seed(generator.initial_seed())
        yield


def _why_images_do_not_fit(network: nn.Module, pixels: Tensor, error: Exception) -> str:
    _, channels, height, width = pixels.shape
    expected = input_channels(network)
    if expected not in (None, channels):
        return (
            f"The images have {channels} channel(s), but the network takes {expected}: "
            "convert the images, or check that this is the right network."
        )
    side = declared_side(network)
    declared = f", which it gives as {side}" if side and (side, side) != (height, width) else ""
    return (
        f"The network cannot take images of {channels}×{height}×{width} ({first_line(error)}): "
        f"use the image size that it was trained on{declared}."
    )
