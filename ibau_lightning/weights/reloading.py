"""Loads a cleaning's files as a user would, and compares them with the model that was scored."""

import copy
import pickle
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError, first_line
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.modes import evaluating, keeping_state
from ibau_lightning.tuned.precision import widened
from ibau_lightning.weights.hub import load_as_user

# Relative to the spread of the logits across classes. Rounding in float32 stays far below it.
_TOLERANCE = 1e-3


@torch.no_grad()
def check_written(
    scored: Classifier, pixels: Tensor, weights: Path, folder: Path | None = None
) -> None:
    """Require that the written files give the logits of `scored` on `pixels`.

    Args:
        scored: The model that the report describes, on the CPU. It is left as it was.
        pixels: A few images.
        weights: Its state dict.
        folder: Its timm or transformers folder, if one was written.

    Raises:
        InputError: One of them gives other logits.
    """
    with widened(scored.network), evaluating(scored.network):
        expected = _logits(scored, pixels)
        allowed = _TOLERANCE * (expected - expected.mean(1, keepdim=True)).norm() + 1e-5
        for path in filter(None, (weights, folder)):
            try:
                logits = _reloaded_logits(scored, pixels, path)
                if (logits - expected).norm() <= allowed:
                    continue
                fault = "gives other logits than the model that was scored"
            except Exception as error:  # The network and its library may fail in any way.
                fault = f"fails ({first_line(error)})"
            raise InputError(
                f"When the cleaned {path.name!r} is loaded again, it {fault}, so it is withheld. "
                "Check that the network's state dict holds all its weights, and that loading does "
                "not change them."
            )


def _reloaded_logits(scored: Classifier, pixels: Tensor, path: Path) -> Tensor:
    if path.is_dir():
        return _logits(replace(scored, network=load_as_user(path)), pixels)
    # Not every network can be copied or built again, so it stands in for a new instance itself.
    network = scored.network
    state = _read_state(path, network)
    with keeping_state(network):
        network.train()
        for parameter in network.parameters():
            if parameter.requires_grad:  # Cleaning may have changed it, so the file must hold it.
                parameter.data.fill_(torch.nan)
        network.load_state_dict(state)
        network.eval()
        return _logits(scored, pixels)


def _read_state(path: Path, network: nn.Module) -> dict[str, Tensor]:
    try:
        return torch.load(path, "cpu", weights_only=True)
    except pickle.UnpicklingError:  # A layer's extra state may be an object of any class.
        return copy.deepcopy(network.state_dict())


def _logits(classifier: Classifier, pixels: Tensor) -> Tensor:
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        return classifier(pixels)
