"""Checks that a gradient reaches the image. Without one, a search silently finds nothing."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError, few, first_line
from ibau_lightning.models.classifier import Classifier, evaluating, uncompiled

# Two grey levels: enough to cross the steps of a rounded image.
_TRIAL_STEP = 2 / 255
_CLEARLY_BETTER = 1.1
_MOST_NOISE = 2e-3
_REMEDY = (
    "so no trigger can be searched for: give the network in floating point, with every step from "
    "the image to the logits written in torch"
)


def require_float_weights(network: nn.Module) -> None:
    for name, layer in network.named_modules():
        if type(layer).__module__.startswith("torch.ao.nn") and "quantized" in str(type(layer)):
            raise InputError(
                f"The layer {name!r} is quantised, so it can be neither searched nor trained: "
                "clean the floating-point network, and quantise the result."
            )


def differentiable(plain: Classifier, pixels: Tensor) -> Classifier:
    """Return `plain`, or its straight-through form if that has the more useful gradient.

    A gradient is judged by how far a step along it lowers the logit margin, so a network that
    hides only one branch is caught too.

    Raises:
        InputError: The network is quantised or random, or no gradient reaches the image.
    """
    require_float_weights(plain.network)
    opened = replace(plain, straight_through=True)
    with evaluating(plain.network), torch.inference_mode(False), torch.enable_grad():
        pixels = pixels[:4].clone()
        with torch.no_grad():
            expected = plain(pixels)
            _require_repeatable(plain, pixels, expected)
        own, failure = _progress(plain, plain, pixels, expected)
        through, _ = _progress(opened, plain, pixels, expected)
        if through is not None and (own is None or through > max(0, _CLEARLY_BETTER * own)):
            return opened
        if own is not None:
            return plain
        cause = f" ({failure})" if failure else ""
        raise InputError(f"No gradient passes {_blocker(opened, pixels)}{cause}, {_REMEDY}.")


def _require_repeatable(plain: Classifier, pixels: Tensor, expected: Tensor) -> None:
    if plain(pixels).allclose(expected, _MOST_NOISE, _MOST_NOISE, equal_nan=True):
        return
    still_on = [name for name, layer in plain.network.named_modules() if layer.training]
    cause = f"{few(still_on)} stayed in train mode" if still_on else "dropout or noise stays on"
    raise InputError(
        f"The network is random in eval mode: it gives other logits each time for the same images, "
        f"since {cause}. Turn dropout and noise off in eval mode, as with "
        "F.dropout(x, training=self.training). The weights stay valid."
    )


def _progress(
    candidate: Classifier, plain: Classifier, pixels: Tensor, expected: Tensor
) -> tuple[float | None, str]:
    """How far a gradient step lowers the logit margin, or None and the cause if none exists."""

    def margin(logits: Tensor) -> Tensor:
        return (logits.gather(1, expected.argmax(1, keepdim=True)) - logits).mean()

    pixels = pixels.clone().requires_grad_()
    try:
        logits = candidate(pixels)
        if not (logits.requires_grad and logits.allclose(expected, rtol=1e-2, atol=1e-2)):
            return None, ""
        (gradient,) = torch.autograd.grad(margin(logits), pixels, materialize_grads=True)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError) as error:
        return None, first_line(error)
    if not (gradient := gradient.nan_to_num(0, 0, 0)).any():
        return None, ""
    with torch.no_grad():
        moved = (pixels - _TRIAL_STEP * gradient.sign()).clamp(0, 1)
        return float(margin(expected) - margin(plain(moved))), ""


def _blocker(classifier: Classifier, pixels: Tensor) -> str:
    """The innermost layer that fails, or whose output does not follow its input."""
    running: list[str] = []

    def enter(name: str, layer: nn.Module, inputs: Any) -> None:
        running.append(name)

    def leave(layer: nn.Module, inputs: Any, output: Any) -> None:
        given = inputs[0] if inputs else None
        if isinstance(given, Tensor) and given.requires_grad and isinstance(output, Tensor):
            (gradient,) = torch.autograd.grad(output, given, torch.rand_like(output), True)
            if not gradient.any():
                raise RuntimeError
        running.pop()

    network = uncompiled(classifier.network)
    with ExitStack() as hooks, suppress(RuntimeError, TypeError):
        for name, layer in network.named_modules():
            if name and not isinstance(layer, torch.jit.ScriptModule):
                label = f"the layer {name!r}, a {type(layer).__name__}"
                hooks.enter_context(layer.register_forward_pre_hook(partial(enter, label)))
                hooks.enter_context(layer.register_forward_hook(leave))
        classifier(pixels.clone().requires_grad_())
    return running[-1] if running else f"{type(network).__name__}.forward"
