"""A timm or transformers model, opened from its folder and saved as it came."""

import shutil
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError, few
from ibau_lightning.files import sha256, write_json
from ibau_lightning.tuned.precision import narrow_like
from ibau_lightning.weights import hub_files
from ibau_lightning.weights.libraries import library_of
from ibau_lightning.weights.loading import check_tensors, write_state
from ibau_lightning.weights.safetensors_files import write_safetensors
from ibau_lightning.weights.size_limits import check_counts

Shards = dict[str, dict[str, Tensor]]
Value = TypeVar("Value")


def is_hub_model(model: object) -> bool:
    """Whether `model` is a folder or a hub name, rather than the name of a network."""
    if not isinstance(model, str | Path):
        return False
    if str(model).startswith((*hub_files.HUB_PREFIXES, hub_files.LOCAL_PREFIX)):
        return True
    path = Path(model).expanduser()
    if isinstance(model, str) and Path(model).name == model:
        # A folder that happens to be called "resnet18" is not meant.
        return any((path / name).is_file() for name in ("config.json", "adapter_config.json"))
    return not path.is_file()


def open_hub_model(model: str | Path) -> "HubModel":
    """No code that comes with the model runs. Only a name after "hf-hub:" is downloaded."""
    with _explaining(model):
        folder = hub_files.locate(model)
    with _explaining(folder), torch.random.fork_rng([]):
        return HubModel(folder, from_hub=str(model).startswith(hub_files.HUB_PREFIXES))


def load_as_user(folder: Path) -> nn.Module:
    """Open a folder that we wrote with the library's usual call, in float32 and eval mode."""
    config = hub_files.read_json(folder / "config.json")
    with torch.random.fork_rng([]):
        try:
            return library_of(folder, config).load()
        except ImportError:  # A timm model that transformers saved can be cleaned without it.
            return HubModel(folder).network.float()


class HubModel:
    """A network, and the layout of the folder that it came from.

    Attributes:
        network: In eval mode, and in 16 bits where the files are.
        library: "timm" or "transformers".
        sha256: The hash of each file that decides what the model does, by its name.
    """

    def __init__(self, folder: Path, from_hub: bool = False) -> None:
        present = [name for name in hub_files.CONFIGS if (folder / name).is_file()]
        configs = {name: hub_files.read_json(folder / name) for name in present}
        self._configs = {name: hub_files.without_code(each) for name, each in configs.items()}
        if configs["config.json"].get("quantization_config"):
            raise InputError(f"{folder} holds a quantised model: give the unquantised one.")
        self._library = library_of(folder, self._configs["config.json"], from_hub)
        self._index, shards = hub_files.read_shards(self._library)
        stored = _merged(shards)
        for name, config in configs.items():
            check_counts(config, stored, folder / name)
        self.folder, self.library = folder, self._library.name
        self.network: nn.Module = self._library.build(stored)
        exported = self._library.export(self.network)
        used = {k: v for k, v in stored.items() if k in exported and v.shape == exported[k].shape}
        check_tensors(used, exported, folder)
        self.facts = self._library.facts(self.network)
        files = [*present, *filter(None, [self._index]), *shards]
        self.sha256 = {name: sha256(folder / name) for name in files}

        self._documents = hub_files.documents(folder)
        self._layout = _layout(shards, exported)
        config = self._configs["config.json"]
        # timm follows this name only on the hub. The copy must load alike from both places.
        if config.get("pretrained_cfg", config).pop("hf_hub_filename", None) and from_hub:
            self._index, self._layout = None, {"model.safetensors": _merged(self._layout)}
        self._tables = {k: v for k, v in stored.items() if k not in exported and _is_table(v)}
        if any("auto_map" in each for each in configs.values()):
            warnings.warn(
                f"{folder} names code of its own, which is not run: the results are for "
                f"{type(self.network).__name__} of {self.library}.",
                stacklevel=3,
            )
        if left_out := sorted(set(stored) - set(_merged(self._layout))):
            warnings.warn(
                f"{self.library} has no use for {few(left_out)} in {folder}, or other names for "
                "them: a cleaned copy will not have these keys.",
                stacklevel=3,
            )
        narrow_like(self.network, stored.values())
        del shards, stored, used
        self._check_loads_back(self._shards())  # Now, rather than after hours of work.

    def save(self, folder: Path) -> None:
        """Write the network's present weights. Other weights and code are not copied."""
        shards = self._shards()
        self._check_loads_back(shards)
        with _replacing(Path(folder)) as partial:
            for name, content in self._documents.items():  # First, so that none replaces weights.
                (partial / name).write_bytes(content)
            for name, tensors in shards.items():
                _write(partial / name, tensors)
            for name, config in self._configs.items():
                write_json(partial / name, config)
            if self._index:
                size = sum(tensor.nbytes for tensor in _merged(shards).values())
                homes = {key: name for name, tensors in shards.items() for key in tensors}
                index = {"metadata": {"total_size": size}, "weight_map": homes}
                write_json(partial / self._index, index)

    def _shards(self) -> Shards:
        values = self._tables | self._library.export(self.network)
        return {
            name: {
                key: values[key].to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)
                for key, dtype in dtypes.items()
            }
            for name, dtypes in self._layout.items()
        }

    def _check_loads_back(self, shards: Shards) -> None:
        """Require that the library loads `shards` to the network's weights, up to rounding."""
        with _explaining(self.folder), torch.random.fork_rng([]):
            loaded = self._library.build(_merged(shards)).state_dict()
        dtypes = {dtype for dtype in _merged(self._layout).values() if dtype.is_floating_point}
        for key, value in self.network.state_dict().items():
            roundings = (value.cpu().to(dtype).float() for dtype in dtypes)
            if value.is_floating_point() and not any(map(loaded[key].equal, roundings)):
                raise InputError(
                    f"{self.library} changes {key} as it loads {self.folder}, so a cleaned copy "
                    f"would not load back: save the model anew with {self.library}, and give that."
                )


def _merged(shards: Mapping[str, Mapping[str, Value]]) -> dict[str, Value]:
    return {key: value for shard in shards.values() for key, value in shard.items()}


def _is_table(tensor: Tensor) -> bool:
    """Whether it holds positions or counts. Other unused tensors could hide a second model."""
    return not tensor.is_floating_point() and not tensor.is_meta


def _layout(shards: Shards, exported: Mapping[str, Tensor]) -> dict[str, dict[str, torch.dtype]]:
    """Each file's keys and their types. Keys that the library has renamed go to the last file."""
    layout = {
        name: {
            key: value.dtype for key, value in shard.items() if key in exported or _is_table(value)
        }
        for name, shard in shards.items()
    }
    stored = _merged(shards)
    tied = {exported[key].data_ptr() for key in stored if key in exported}
    usual = Counter(v.dtype for v in stored.values() if v.is_floating_point()).most_common(1)[0][0]
    for key, value in exported.items():
        if key not in stored and value.data_ptr() not in tied and "num_batches_tracked" not in key:
            layout[max(layout)][key] = usual if value.is_floating_point() else value.dtype
    return layout


def _write(path: Path, tensors: dict[str, Tensor]) -> None:
    if path.suffix == ".safetensors":
        write_safetensors(path, tensors, {"format": "pt"})
    else:
        write_state(tensors, path)


@contextmanager
def _replacing(folder: Path) -> Iterator[Path]:
    """A folder to fill, which takes the place of `folder` only once it is complete."""
    partial, old = (folder.with_name(f".{folder.name}.{end}") for end in ("partial", "old"))
    for leftover in (partial, old):
        shutil.rmtree(leftover, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        yield partial
        if folder.exists():
            folder.rename(old)
        partial.rename(folder)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


@contextmanager
def _explaining(folder: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # A foreign config can make a library fail in any way.
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"The model in {folder} cannot be built ({cause}): check that its config.json belongs "
            "to its weights, and that timm or transformers is up to date."
        ) from error
