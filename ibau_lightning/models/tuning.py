"""Picks the fastest way to run a network that still gives the plain network's answers."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import torch
from torch import Tensor, nn

from ibau_lightning.errors import first_line
from ibau_lightning.models.classifier import Classifier, evaluating, uncompiled
from ibau_lightning.models.rewrite import rewrite

log = logging.getLogger(__name__)

# Allowed error of the logits, relative to their spread across classes.
TOLERANCE = {torch.bfloat16: 0.05, torch.float32: 1e-3}
_LIBRARY_LAYERS = ("torch.nn.", "torchvision.", "ibau_lightning.")


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def tune(plain: Classifier, pixels: Tensor, *, exact: bool = False) -> Classifier:
    """A classifier on the same weights for use in eval mode; `plain` if nothing faster agrees.

    With `exact`, precision is not lowered, so that the result can be used for scoring.
    """
    with evaluating(plain.network):
        expected, strides_over_a_point = _first_pass(plain, pixels)
        for candidate in _candidates(plain, pixels, exact or strides_over_a_point):
            try:
                if _agrees(candidate, pixels, expected):
                    return candidate
            except Exception as error:  # A foreign network can fail in any way.
                log.debug("A tuned path failed: %s", first_line(error))
    return plain


def tune_for_training(plain: Classifier, pixels: Tensor) -> Classifier:
    """As `tune`, for the train mode that the network is in."""
    tuned = tune(plain, pixels)
    if tuned.network is plain.network:
        return tuned
    # A trace would freeze any Python-level randomness in a layer that we do not know.
    known = all(
        type(part).__module__.startswith(_LIBRARY_LAYERS) for part in plain.network.modules()
    )
    twin = _twin(plain.network, pixels) if known else None
    return replace(plain, bfloat16=tuned.bfloat16) if twin is None else replace(tuned, network=twin)


@torch.no_grad()
def _first_pass(plain: Classifier, pixels: Tensor) -> tuple[Tensor, bool]:
    """The logits, and whether a strided convolution gets an input one pixel across.

    In bfloat16 on the CPU, torch 2.14 now and then returns garbage as such a layer's gradient.
    """
    sides: list[int] = []

    def note(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        sides.extend(side for given in inputs for side in given.shape[2:])

    with ExitStack() as hooks:
        for layer in uncompiled(plain.network).modules():
            if type(layer) is nn.Conv2d and max(layer.stride) > 1:
                hooks.enter_context(layer.register_forward_pre_hook(note))
        return plain(pixels), 1 in sides


def _twin(network: nn.Module, pixels: Tensor) -> nn.Module | None:
    try:
        return rewrite(network, cpu_kernels=pixels.device.type == "cpu")
    except Exception as error:  # Tracing runs the network's own code.
        log.debug("The network cannot be traced: %s", first_line(error))
        return None


def _candidates(plain: Classifier, pixels: Tensor, exact: bool) -> Iterator[Classifier]:
    lower = not exact and pixels.dtype == torch.float32 and has_bfloat16(pixels.device)
    twin = _twin(uncompiled(plain.network), pixels)
    for bfloat16 in (True, False) if lower else (False,):
        for network in (plain.network,) if twin is None else (twin, plain.network):
            for channels_last in (True, False):
                yield replace(
                    plain, network=network, channels_last=channels_last, bfloat16=bfloat16
                )


def _agrees(candidate: Classifier, pixels: Tensor, expected: Tensor) -> bool:
    with torch.no_grad():  # Hooks can give a tensor another layout than when there is a graph.
        candidate(pixels[:2])
    with torch.inference_mode(False), torch.enable_grad():
        pixels = pixels.clone().requires_grad_()
        logits = candidate(pixels)
        (slope,) = torch.autograd.grad(logits.logsumexp(1).sum(), pixels)
    tolerance = TOLERANCE[torch.bfloat16 if candidate.bfloat16 else torch.float32]
    spread = (expected - expected.mean(1, keepdim=True)).norm()
    return bool((logits - expected).norm() <= tolerance * spread and slope.isfinite().all())
