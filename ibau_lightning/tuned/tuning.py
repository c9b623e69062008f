"""Picks the fastest way to run a network that still gives the plain network's logits."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ibau_lightning.errors import first_line
from ibau_lightning.models.classifier import Classifier, evaluating, uncompiled
from ibau_lightning.ranks import all_in_lockstep, least_in_lockstep
from ibau_lightning.tuned.memory import images_that_fit, keep_freed_memory
from ibau_lightning.tuned.rewrite import FusedCopy, rewrite

# Allowed error of the logits, relative to their spread across classes.
TOLERANCE = {torch.bfloat16: 0.05, torch.float32: 1e-3}
# On a CPU, larger batches outgrow the caches, and their memory is mapped anew in every pass.
_PIECE_PIXELS = 16 * 128 * 128

_log = logging.getLogger(__name__)


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16. Emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def tune(
    plain: Classifier, pixels: Tensor, *, exact: bool = False, quiet: bool = False
) -> Classifier:
    """A classifier on the same weights for use in eval mode; `plain` if nothing faster agrees.

    With `exact`, precision is not lowered, so that the result can be used for scoring. Unless
    `quiet`, the log says at debug level what runs.

    Inside `in_lockstep`, the ranks take the smallest `images_per_pass` of any of them, and
    only the changes that work on all of them.
    """
    keep_freed_memory()
    with evaluating(plain.network):
        fitting = plain.images_per_pass or images_that_fit(plain, pixels)
        plain = replace(plain, images_per_pass=least_in_lockstep(fitting, pixels.device))
        expected, strides_over_a_point = _first_pass(plain, pixels)
        reasons: list[str] = []
        lower = not exact and pixels.dtype == torch.float32
        if lower and not all_in_lockstep(has_bfloat16(pixels.device), pixels.device):
            lower, reasons = False, ["no bfloat16: no hardware"]
        if lower and not all_in_lockstep(not strides_over_a_point, pixels.device):
            lower, reasons = False, ["no bfloat16: a convolution strides over one pixel"]

        def works(name: str, candidate: Classifier) -> bool:
            fault = _fault(candidate, pixels, expected)
            if all_in_lockstep(fault is None, pixels.device):
                return True
            reasons.append(f"no {name}: {fault or 'it fails on another rank'}")
            return False

        # Each is kept if it agrees, whatever became of the others.
        fused = _fused_copy(plain, pixels)
        rewritten = ", ".join(f"{name} ×{count}" for name, count in fused.changes.items())
        options: dict[str, dict[str, Any]] = {"channels-last": {"channels_last": True}}
        options = ({rewritten: {"network": fused.network}} if rewritten else {}) | options
        options |= {"bfloat16": {"bfloat16": True}} if lower else {}
        piece = max(2, _PIECE_PIXELS // pixels.shape[2:].numel()) if pixels.is_cpu else None
        best, used = replace(plain, piece=piece), list[str]()
        for name, change in options.items():
            if works(name, replace(best, **change)):
                best, used = replace(best, **change), [*used, name]
    if not quiet:
        name = type(uncompiled(plain.network)).__name__
        _log.debug("%s runs with %s.", name, "; ".join([*(used or ["its own layers"]), *reasons]))
    return best


def tune_for_training(plain: Classifier, pixels: Tensor) -> Classifier:
    """As `tune`, for the train mode that the network is in."""
    tuned = replace(tune(plain, pixels), piece=None, images_per_pass=None)
    if tuned.network is plain.network:
        return tuned
    if uncompiled(plain.network) is not plain.network:  # The user asked for the compiled code.
        return replace(plain, bfloat16=tuned.bfloat16)
    return replace(tuned, network=_fused_copy(plain, pixels).network)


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


def _fused_copy(plain: Classifier, pixels: Tensor) -> FusedCopy:
    eager = replace(plain, network=uncompiled(plain.network))
    return rewrite(eager.network, lambda: eager(pixels[:2]), cpu_kernels=pixels.is_cpu)


def _fault(candidate: Classifier, pixels: Tensor, expected: Tensor) -> str | None:
    """Why `candidate` cannot stand in for the plain network, if it cannot."""
    try:
        return None if _agrees(candidate, pixels, expected) else "the logits would change"
    except Exception as error:  # A foreign network can fail in any way.
        return first_line(error)


def _agrees(candidate: Classifier, pixels: Tensor, expected: Tensor) -> bool:
    with torch.no_grad():  # Hooks can give a tensor another layout than when there is a graph.
        candidate(pixels[:2])
    with torch.inference_mode(False), torch.enable_grad():
        pixels = pixels.clone().requires_grad_()
        logits = candidate(pixels)
        (gradient,) = torch.autograd.grad(logits.logsumexp(1).sum(), pixels)
    tolerance = TOLERANCE[torch.bfloat16 if candidate.bfloat16 else torch.float32]
    spread = (expected - expected.mean(1, keepdim=True)).norm()
    return bool((logits - expected).norm() <= tolerance * spread and gradient.isfinite().all())
