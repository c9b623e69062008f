"""Finds the files of a timm or transformers model: those that its library would load."""

import json
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from ibau_lightning.errors import InputError, few, first_line
from ibau_lightning.files import read_text
from ibau_lightning.weights.files import MERGE_ADAPTER, merged_shards, read_weights, shard_files
from ibau_lightning.weights.libraries import Library, library_of

HUB_PREFIXES = ("hf-hub:", "hf_hub:")
LOCAL_PREFIX = "local-dir:"
CONFIGS = ("config.json", "preprocessor_config.json", "processor_config.json")
_DOCUMENTS = ("readme", "license", "licence", "notice", "copying")
_TEXT_NAME = re.compile(r"[\w-]+(\.\d+)*(\.(md|txt|rst))?", re.IGNORECASE)
_LARGEST_DOCUMENT = 2**24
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
    if (folder / "adapter_config.json").exists():
        raise InputError(f"{folder} holds a peft adapter, not a whole model: {MERGE_ADAPTER}.")
    if not (folder / "config.json").is_file():
        inner = next(folder.glob("*/config.json"), None)
        remedy = inner.parent if inner else "the folder of a timm or transformers model"
        raise InputError(f"{folder} has no config.json: give {remedy}.")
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
    """`config` without the settings that make transformers fetch or import code."""
    return {
        key: without_code(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.endswith(_NAMES_CODE)
    }


def documents(folder: Path) -> dict[str, bytes]:
    """The content of the model card, licences and notices. It warns of any that it leaves out."""
    from huggingface_hub.constants import HF_HUB_CACHE

    # Each file in Hugging Face's cache is a link to a blob elsewhere in that cache.
    home = folder.resolve()
    if home.is_relative_to(Path(HF_HUB_CACHE).resolve()):
        home = Path(HF_HUB_CACHE).resolve()
    elif home.parent.name == "snapshots" and home.parents[1].name.startswith("models--"):
        home = home.parents[1]
    found, left_out = {}, []
    for path in sorted(
        each for each in folder.iterdir() if each.name.lower().startswith(_DOCUMENTS)
    ):
        inside = path.is_file() and path.resolve().is_relative_to(home)
        plain = inside and _TEXT_NAME.fullmatch(path.name)
        if plain and path.stat().st_size <= _LARGEST_DOCUMENT and b"\0" not in path.read_bytes():
            found[path.name] = path.read_bytes()
        elif path.suffix not in _WEIGHTS:
            left_out.append(path.name)
    if left_out:
        warnings.warn(
            f"A cleaned copy of {folder} will not have {few(left_out)}: only plain text files "
            "that lie within the folder are copied.",
            stacklevel=3,
        )
    return found


def read_shards(library: Library) -> tuple[str | None, dict[str, dict[str, Tensor]]]:
    """The name of the index, if there is one, and the tensors of each weights file."""
    folder, first = library.folder, _first_file(library)
    index = first if first.endswith(".index.json") else None
    listed = shard_files(folder / index) if index else [folder / first]
    if not set(CONFIGS).isdisjoint(path.name for path in listed):
        raise InputError(f"{folder} names a config as its weights: save the model again.")
    shards = {path.name: _read(library, path) for path in listed}
    merged_shards(shards.values(), folder)
    others = [p.name for p in folder.iterdir() if p.suffix in _WEIGHTS and p.name not in shards]
    if others := sorted(set(others) - {"training_args.bin"}):
        warnings.warn(
            f"{library.name} loads {first}, so {few(others)} in {folder} will be neither examined "
            "nor cleaned: do not use them.",
            stacklevel=3,
        )
    return index, shards


def _first_file(library: Library) -> str:
    patterns = library.file_patterns()
    for pattern in patterns:
        if Path(pattern).name != pattern:
            raise InputError(
                f"{library.folder} names {pattern!a} as its weights: give a file beside its config."
            )
        if found := sorted(library.folder.glob(pattern)):
            index = library.folder / "model.safetensors.index.json"
            # timm cannot load a shard alone, but transformers loads them all for it.
            is_shard = "*" in pattern and index.is_file() and found[0] in shard_files(index)
            return index.name if is_shard else found[0].name
    raise InputError(
        f"{library.folder} has no weights that {library.name} would load, such as "
        f"{few(dict.fromkeys(patterns[:2]))}: copy or download them too."
    )


def _read(library: Library, path: Path) -> dict[str, Tensor]:
    found = {stored.location: stored.tensors for stored in read_weights(path)}
    # transformers maps a file into memory, and so takes packed bytes for the weights themselves.
    if path.suffix != ".safetensors" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(entry.compress_type for entry in archive.infolist()):
                raise InputError(f"{path} was compressed after saving: save the model again.")
    known = [location for location in library.locations if location in found]
    if not known:
        raise InputError(f"{path} has no state dict where {library.name} looks: save it again.")
    if library.from_hub and len(known) > 1:  # timm's choice then depends on the architecture.
        raise InputError(
            f"{path} holds several sets of weights, and it is not certain which {library.name} "
            "loads: give the network as model, this file as weights, and a weights_key."
        )
    return found[known[0]]


def _download(name: str) -> Path:
    if not find_spec("huggingface_hub"):
        raise InputError(
            f"hf-hub:{name} needs timm or transformers: run `pip install timm transformers`."
        )
    texts = [f"{form}*" for each in _DOCUMENTS for form in (each, each.title(), each.upper())]
    folder = _fetch(name, ["*.json", *texts], [f"*{suffix}" for suffix in _WEIGHTS])
    if (folder / "config.json").is_file() and not (folder / "adapter_config.json").exists():
        library = library_of(folder, read_json(folder / "config.json"), from_hub=True)
        for pattern in library.file_patterns():
            if pattern.endswith(".index.json") and (folder / pattern).is_file():
                return _fetch(name, [path.name for path in shard_files(folder / pattern)])
            if Path(pattern).name != pattern or any(_fetch(name, [pattern]).glob(pattern)):
                break
    return folder


def _fetch(name: str, wanted: list[str], unwanted: Sequence[str] = ()) -> Path:
    from huggingface_hub import snapshot_download

    repository, _, revision = name.partition("@")
    try:
        return Path(
            snapshot_download(
                repository,
                revision=revision or None,
                allow_patterns=wanted,
                ignore_patterns=["*/*", *unwanted],
            )
        )
    except Exception as error:  # Its errors have no common base.
        raise InputError(
            f"hf-hub:{name} cannot be downloaded ({first_line(error)}): check the name and the "
            "connection, or give the model's folder."
        ) from error
