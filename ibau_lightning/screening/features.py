"""Describes an image by what the layers of a network see in it."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.models.classifier import Classifier

# These two bound the size of the covariance matrix that screening inverts.
_MOST_LAYERS = 24
_MOST_FEATURES = 3072


@torch.no_grad()
def logits_and_features(classifier: Classifier, pixels: Tensor) -> tuple[Tensor, list[Tensor]]:
    """One forward pass. It gives an (images, features) tensor for each layer, first to last.

    The features are the mean and the maximum of each channel that enters a convolution or a linear
    layer, so they do not depend on where a trigger is. A fused copy gives the same features.
    """
    seen: list[Tensor] = []

    def note(layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        if inputs and (pooled := _pooled(layer, inputs[0], len(pixels))) is not None:
            seen.append(pooled)

    with ExitStack() as hooks:
        for layer in classifier.network.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear):
                hooks.enter_context(layer.register_forward_pre_hook(note))
        logits = replace(classifier, images_per_pass=None, piece=None)(pixels)
    if not seen:  # TorchScript takes no hooks.
        seen = [F.interpolate(pixels, (16, 16), mode="bilinear").flatten(1), logits]
    layers = seen[:: -(-len(seen) // _MOST_LAYERS)]
    if sum(each.shape[1] for each in layers) > _MOST_FEATURES:
        layers = [_folded(each, _MOST_FEATURES // len(layers)) for each in layers]
    # The root tames the heavy tails of activations.
    return logits, [(each.sign() * each.abs().sqrt()).nan_to_num(0, 0, 0) for each in layers]


def _pooled(layer: nn.Module, values: Tensor, images: int) -> Tensor | None:
    """None where the images are not on the first axis, as in sequence-first attention."""
    if values.ndim < 2 or len(values) != images:
        return None
    if values.ndim == 2:
        return values.to(torch.float32, copy=True)
    places = values.flatten(2).mT if isinstance(layer, nn.Conv2d) else values.flatten(1, -2)
    return torch.cat([places.mean(1), places.amax(1)], 1).float()


def _folded(features: Tensor, width: int) -> Tensor:
    """Sums of channels. Unlike a selection, they keep a trigger that excites only one."""
    if features.shape[1] <= width:
        return features
    return F.pad(features, (0, -features.shape[1] % width)).unflatten(1, (-1, width)).sum(1)
