"""Saved triggers: safetensors files with a format version."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from ibau_lightning.attacks.workshop import Workshop
from ibau_lightning.errors import InputError, first_line, require_format
from ibau_lightning.files import existing_file
from ibau_lightning.weights.safetensors_files import write_safetensors

TRIGGER_FORMAT = 1
State = dict[str, Tensor]


def save_trigger(path: Path, kind: str, state: Mapping[str, Tensor]) -> None:
    tensors = {name: tensor.detach().contiguous().clone() for name, tensor in state.items()}
    write_safetensors(path, tensors, {"format_version": str(TRIGGER_FORMAT), "kind": kind})


def load_trigger(path: Path) -> tuple[str, State]:
    """The kind of trigger in the file, and its tensors."""
    try:
        with safetensors.safe_open(existing_file(path, "trigger file"), "pt") as file:
            metadata = file.metadata() or {}
        version, kind = int(metadata["format_version"]), metadata["kind"]
    except (safetensors.SafetensorError, KeyError) as error:
        raise InputError(
            f"{path} is not a saved trigger ({first_line(error)}): check the path."
        ) from error
    require_format(version, TRIGGER_FORMAT, str(path))
    return kind, safetensors.torch.load_file(path)


def stored_at(kind: str, settings: object, file: str | Path | None, workshop: Workshop) -> Path:
    if file is not None:
        return Path(file).expanduser()
    key = hashlib.sha256(f"{settings} {workshop.fingerprint}".encode()).hexdigest()[:12]
    return workshop.folder / f"{kind}-{key}.safetensors"


def made_once(
    kind: str,
    settings: object,
    file: str | Path | None,
    workshop: Workshop,
    make: Callable[[], State],
) -> State:
    """The state in `file`, made and saved there first if need be.

    It is always saved, in the workshop's folder by default, because synthesis differs between
    machines and a victim must be scored with the very trigger that it learned.
    """
    path = stored_at(kind, settings, file, workshop)
    if not path.exists():
        rank_zero_info(f"Synthesising a {kind} trigger, to be saved as {path}")
        workshop.generator.manual_seed(workshop.seed)
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(workshop.seed)
            save_trigger(path, kind, {**make(), "image_shape": torch.tensor(workshop.shape)})
    found, state = load_trigger(path)
    shape = tuple(state.pop("image_shape").tolist())
    if (found, shape) != (kind, tuple(workshop.shape)):
        raise InputError(
            f"{path} holds a {found} trigger for images of {shape}, not {kind} for "
            f"{tuple(workshop.shape)}: give another file."
        )
    return state
