"""Finds the files of a timm or transformers model: those that its library would load."""

import glob
import json
import warnings
import zipfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from ibau_lightning.errors import InputError, few, first_line
from ibau_lightning.files import read_text
from ibau_lightning.weights.files import read_weights
from ibau_lightning.weights.libraries import Library

HUB_PREFIXES = ("hf-hub:", "hf_hub:")
LOCAL_PREFIX = "local-dir:"
CONFIGS = ("config.json", "preprocessor_config.json", "processor_config.json")
PAPERS = ("README.md", "LICENSE*")
_WEIGHTS = (".safetensors", ".bin", ".pth", ".pt", ".ckpt", ".onnx", ".h5", ".msgpack", ".tflite")
# An "implementation" may be the name of a kernel on the hub.
_NAMES_CODE = ("auto_map", "custom_pipelines", "_implementation", "_implementation_internal")


def locate(model: str | Path) -> Path:
    """The model's folder, which for a hub name is in Hugging Face's cache."""
    name = str(model)
    if name.startswith(HUB_PREFIXES):
        folder = _download(name.partition(":")[2])
    else:
        folder = Path(name.removeprefix(LOCAL_PREFIX)).expanduser()
    if not folder.exists():
        raise InputError(
            f"The model's folder {folder} does not exist: correct it, or write hf-hub:{name} "
            "to download a model of that name."
        )
    if not (folder / "config.json").is_file():
        inner = next(folder.glob("*/config.json"), None)
        remedy = inner.parent if inner else "the folder of a timm or transformers model"
        raise InputError(f"{folder} has no config.json: give {remedy}.")
    if (folder / "adapter_config.json").exists():
        raise InputError(
            f"{folder} holds an adapter, which changes the model as it loads: merge the two with "
            "peft's `merge_and_unload`, and save the result to another folder."
        )
    return folder


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({first_line(error)}): correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings: copy or download it again.")
    return content


def without_code(config: Mapping[str, Any]) -> dict[str, Any]:
    """`config`, less the settings that have transformers fetch or import code."""
    return {
        key: without_code(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.endswith(_NAMES_CODE)
    }


def read_shards(library: Library) -> tuple[str | None, dict[str, dict[str, Tensor]]]:
    """The name of the index, if there is one, and the tensors of each weights file."""
    folder, first = library.folder, _first_file(library)
    index = first if first.endswith(".index.json") else None
    listed = read_json(folder / index)["weight_map"].values() if index else [first]
    shards = {name: _read(library, _beside(folder, name)) for name in sorted(set(listed))}
    if sum(map(len, shards.values())) != len(set().union(*shards.values())):
        raise InputError(f"Several shards in {folder} hold the same key: save the model again.")
    others = [p.name for p in folder.iterdir() if p.suffix in _WEIGHTS and p.name not in shards]
    if others := sorted(set(others) - {"training_args.bin"}):
        warnings.warn(
            f"{library.name} loads {first}, so {few(others)} in {folder} will be neither examined "
            "nor cleaned: do not use them.",
            stacklevel=3,
        )
    return index, shards


def _first_file(library: Library) -> str:
    chosen = library.name == "transformers" and library.config.get("transformers_weights")
    for pattern in (
        (glob.escape(_beside(library.folder, chosen).name),) if chosen else library.file_patterns
    ):
        if found := sorted(library.folder.glob(pattern)):
            return found[0].name
    raise InputError(
        f"{library.folder} has no weights that {library.name} would load, such as "
        "model.safetensors or pytorch_model.bin: copy or download them too."
    )


def _beside(folder: Path, name: str) -> Path:
    if Path(name).name != name or name in CONFIGS:
        raise InputError(f"{folder} names {name!a} as its weights: give a file beside its config.")
    return folder / name


def _read(library: Library, path: Path) -> dict[str, Tensor]:
    found = {stored.location: stored.tensors for stored in read_weights(path)}
    # transformers maps a file into memory, and so takes packed bytes for the weights themselves.
    if path.suffix != ".safetensors" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(entry.compress_type for entry in archive.infolist()):
                raise InputError(f"{path} was compressed after saving: save the model again.")
    for location in library.locations:
        if location in found:
            return found[location]
    raise InputError(f"{path} has no state dict where {library.name} looks: save the model again.")


def _download(name: str) -> Path:
    if not find_spec("huggingface_hub"):
        raise InputError(
            f"hf-hub:{name} needs timm or transformers: run `pip install timm transformers`."
        )
    from huggingface_hub import snapshot_download

    repository, _, revision = name.partition("@")
    try:
        for weights in (["*.safetensors"], ["*.bin", "*.pth"]):
            patterns = ["*.json", *PAPERS, *weights]
            folder = Path(
                snapshot_download(
                    repository,
                    revision=revision or None,
                    allow_patterns=patterns,
                    ignore_patterns="*/*",
                )
            )
            if any(folder.glob(weights[0])):
                break
    except Exception as error:  # Its errors have no common base.
        raise InputError(
            f"hf-hub:{name} cannot be downloaded ({first_line(error)}): check the name and the "
            "connection, or give the model's folder."
        ) from error
    return folder
