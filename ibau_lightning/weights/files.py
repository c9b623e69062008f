"""Reads tensors from a file that is assumed to be hostile. No code in it ever runs."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from ibau_lightning.errors import InputError, few, first_line
from ibau_lightning.files import existing_file, read_text
from ibau_lightning.weights.other_formats import other_format
from ibau_lightning.weights.pickles import (
    COMPUTED_KEY,
    MAX_KEY_LENGTH,
    Call,
    IrregularError,
    OverBudgetError,
    items_of,
)
from ibau_lightning.weights.tensors import Tensors, check_container
from ibau_lightning.weights.torch_files import (
    NotTorchFileError,
    could_be_torch_file,
    open_torch_file,
)

MAX_BYTES = 16 * 2**30
MERGE_ADAPTER = (
    "merge it into its base model with peft's `merge_and_unload`, save the result to another "
    "folder, and give that"
)
_MAX_DEPTH = 3
_MOST_SHARING = 100
_USUAL_KEYS = (
    "state_dict",
    "model_state_dict",
    "model",
    "net",
    "network",
    "model_state",
    "weights",
)
_AVERAGED_KEYS = ("state_dict_ema", "model_ema")
# They would be skipped like any other, but whoever holds such a file should know.
_ATTACKS = re.compile(r"(os|posix|nt|subprocess)\.(?!.*_(result|size)$).*|builtins\.(eval|exec)")
# `torch.load` allows these, and each allocates as much as the pickle asks for.
_ALLOCATORS = re.compile(r"builtins\.bytearray|torch\.(.*\.)?\w*(Tensor|Storage)")
_RESAVE = "Ask its author for `torch.save(model.state_dict(), path)` or a safetensors file."


@dataclass(frozen=True)
class StoredWeights:
    """One dict of tensors in a file, and the keys that lead to it."""

    location: tuple[str, ...]
    tensors: dict[str, Tensor]
    from_lightning: bool

    @property
    def is_usual(self) -> bool:
        return all(key in _USUAL_KEYS for key in self.location)


def read_weights(path: str | Path) -> list[StoredWeights]:
    """Every dict of tensors in the file, those under the usual keys first.

    An index of shards gives one dict, with the tensors of all its shards.
    """
    if (Path(path).expanduser() / "adapter_config.json").is_file():
        raise InputError(f"{path} holds a peft adapter, not a whole model: {MERGE_ADAPTER}.")
    path = existing_file(path, "weights file")
    if not path.name.endswith(".index.json"):
        return _read_file(path)
    shards = [_read_file(shard)[0].tensors for shard in shard_files(path)]
    return [StoredWeights((), merged_shards(shards, path), from_lightning=False)]


def shard_files(index: Path) -> list[Path]:
    """The files that an index of shards lists, all of which lie beside it."""
    try:
        names = sorted(set(json.loads(read_text(index))["weight_map"].values()))
        elsewhere = [name for name in names if Path(name).name != name]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{index} is not an index of shards, with a `weight_map`: copy or download it again."
        ) from error
    if elsewhere:
        raise InputError(
            f"{index} names {few(elsewhere)} as weights: keep each shard beside its config and "
            "index."
        )
    return [index.with_name(name) for name in names]


def merged_shards(shards: Iterable[Mapping[str, Tensor]], source: Path) -> dict[str, Tensor]:
    """The tensors of all shards. Loaders differ on a repeated key, so it is refused."""
    items = [item for shard in shards for item in shard.items()]
    if not items or len(dict(items)) < len(items):
        fault = "Several shards hold the same key" if items else "There are no shards"
        raise InputError(f"{fault} in {source}: save the model again.")
    return dict(items)


def _read_file(path: Path) -> list[StoredWeights]:
    existing_file(path, "weights file")
    head = _checked_head(path)
    with _explaining_damage(path):
        found = _from_safetensors(path) if head[8:9] == b"{" else _from_torch_file(path)
    # Whoever copies or folds the tensors pays for each, though all may share their bytes.
    size = sum(tensor.nbytes for stored in found for tensor in stored.tensors.values())
    if size > _MOST_SHARING * path.stat().st_size + 2**24:
        raise InputError(f"{path} repeats its values in many tensors, beyond the limit. {_RESAVE}")
    return sorted(found, key=lambda stored: (not stored.is_usual, -len(stored.tensors)))


def check_checkpoint(path: Path) -> None:
    """Refuses a file that would exhaust the memory once Lightning gives it to `torch.load`."""
    _checked_head(path)
    with _explaining_damage(path), open_torch_file(path, MAX_BYTES) as file:
        called = [call.path for call in file.pickled.calls]
    if found := next(filter(_ALLOCATORS.fullmatch, called), None):
        raise InputError(
            f"{path} is not one of our checkpoints, since it calls {found}: give it as weights."
        )


def _checked_head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the weights: run `git lfs pull`.")
    if not head or head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        cause = "is a web page, not the weights" if head else "is empty"
        raise InputError(f"{path} {cause}: download it again.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of 16 GiB. {_RESAVE}")
    return head


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {_RESAVE}") from None
    except Exception as error:  # A damaged file can make a parser fail in any way.
        raise InputError(f"{path} {_diagnosis(path, error)}") from error


def _diagnosis(path: Path, error: Exception) -> str:
    if isinstance(error, OverBudgetError):
        return f"is a pickle beyond the limit of {error}. {_RESAVE}"
    if other := other_format(path):
        return "is {}, not weights that we can read: {}.".format(*other)
    if isinstance(error, NotTorchFileError):
        return f"is a pickle that PyTorch did not save. {_RESAVE}"
    if isinstance(error, IrregularError):
        return (
            f"is damaged or was tampered with ({error}), so PyTorch could load other weights from "
            f"it than we examine: do not trust it. {_RESAVE}"
        )
    return (
        "is truncated, corrupt, or not a PyTorch or safetensors file "
        f"({ascii(first_line(error)[:90])[1:-1]}): copy or download it again."
    )


def _from_safetensors(path: Path) -> list[StoredWeights]:
    tensors = safetensors.torch.load_file(path)
    if could_be_torch_file(path):
        raise IrregularError("it is both a safetensors and a PyTorch file")
    if not tensors or max(map(len, tensors)) > MAX_KEY_LENGTH:
        raise InputError(f"{path} holds no state dict (a dict of short names to tensors).")
    return [StoredWeights((), tensors, from_lightning=False)]


def _from_torch_file(path: Path) -> list[StoredWeights]:
    with open_torch_file(path, MAX_BYTES) as file:
        content, called = file.pickled.content, (call.path for call in file.pickled.calls)
        if attack := next(filter(_ATTACKS.fullmatch, called), None):
            raise InputError(
                f"{path} is a pickle that calls {attack!a} when PyTorch loads it: do not trust it."
            )
        from_lightning = "pytorch-lightning_version" in items_of(content)
        rebuilt = Tensors(file.pickled, file.read)
        found = [
            StoredWeights(location, tensors, from_lightning)
            for location, tensors in _dicts_of_tensors(content, rebuilt, (), {})
        ]
    # A tensor or two beside a pickled network, such as its accuracy, are not its weights.
    networks = [each for each in (content, *items_of(content).values()) if _is_network(each)]
    if networks and all(len(stored.tensors) < 2 for stored in found):
        raise InputError(f"{path} holds a pickled network ({networks[0].path!a}), which is code.")
    if not found:
        raise InputError(f"{path} is a pickle with no state dict (a dict of names to tensors).")
    return found


def _is_network(value: Any) -> bool:
    return isinstance(value, Call) and "_modules" in items_of(value.state)


def _dicts_of_tensors(
    content: Any, rebuilt: Tensors, location: tuple[str, ...], depths: dict[int, int]
) -> list[tuple[tuple[str, ...], dict[str, Tensor]]]:
    """A dict is listed once, and again only where its first mention would hide a likelier one."""
    items, depth = items_of(content), len(location)
    likely = depth == 1 and location[0] in (*_USUAL_KEYS, *_AVERAGED_KEYS)
    if not items or depth >= depths.get(id(content), _MAX_DEPTH + 1) + likely:
        return []
    depths[id(content)] = depth
    tensors = {k: tensor for k, v in items.items() if (tensor := rebuilt.get(v)) is not None}
    found = [(location, tensors)] if tensors.keys() - {COMPUTED_KEY} else []
    for key, value in items.items():
        # Our own checkpoints keep the suspect's weights under "_extra_state".
        if key not in ("_extra_state", COMPUTED_KEY):
            found += _dicts_of_tensors(value, rebuilt, (*location, key), depths)
    if found or likely:
        check_container(content, items)
    return found
