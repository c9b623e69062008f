"""Rebuilds a pickle's tensors, if they can only be the ones that `torch.load` gives.

`torch.load` allows far more than `torch.save` writes: a tensor can be pointed at other bytes once
it is built, or be written to through a second tensor. We imitate none of that, and refuse it all.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ibau_lightning.weights.pickles import (
    COMPUTED_KEY,
    DICTS,
    Call,
    IrregularError,
    Name,
    Reference,
    Unpickled,
)

_V3 = "torch._utils._rebuild_tensor_v3"
_DENSE = ("torch._utils._rebuild_tensor", "torch._utils._rebuild_tensor_v2", _V3)
_PARAMETER = "torch.nn.parameter.Parameter"
_WITH_ATTRIBUTES = "torch._utils._rebuild_parameter_with_state"
_FROM_DEVICE = "torch._utils._rebuild_device_tensor_from_cpu_tensor"
_WRAPPERS = (_PARAMETER, "torch._utils._rebuild_parameter", _WITH_ATTRIBUTES, _FROM_DEVICE)
_FROM_TYPE = ("torch._tensor._rebuild_from_type_v2", "torch.tensor._rebuild_from_type_v2")
_MAKES_A_TENSOR = re.compile(r"torch\.(.*\.)?(_rebuild\w*|\w*Tensor|Parameter)")
_STORAGE_CLASS = re.compile(r"torch\.(?:cuda\.|storage\.)?(\w+Storage)")
_DTYPES = {f"torch.{n}": kind for n, kind in vars(torch).items() if isinstance(kind, torch.dtype)}
_MOST_WRAPPERS = 4
_MOST_DIMENSIONS = 16
# A stride of zero repeats values, so a few bytes can pose as a huge layer.
_MOST_REPEATED = 2**16
_UNUSABLE = torch.empty(0, device="meta")


class Storage(NamedTuple):
    key: str
    dtype: torch.dtype
    size: int

    @classmethod
    def of(cls, reference: Reference) -> "Storage":
        tag, kind, key, _location, count = reference.id[:5]
        name = _STORAGE_CLASS.fullmatch(kind.path) if isinstance(kind, Name) else None
        if tag != "storage" or not name or not isinstance(key, str) or len(key) > 100:
            raise IrregularError("a storage has no type or no name")
        untyped = name[1] == "UntypedStorage"
        dtype = torch.uint8 if untyped else torch.serialization.StorageType(name[1]).dtype
        return cls(key, dtype, _whole_numbers((count,))[0] * dtype.itemsize)


def storages_of(pickled: Unpickled) -> dict[str, Storage]:
    """PyTorch goes by a name's first mention, so all its mentions must agree."""
    storages: dict[str, Storage] = {}
    views: dict[str, Any] = {}
    for reference in pickled.references:
        if reference.id[0] == "module":  # The source of a class, in the older format.
            continue
        storage = Storage.of(reference)
        first = storages.setdefault(storage.key, storage)
        agrees = first == storage or first.size == storage.size == 0
        if view := _view(reference):
            agrees &= views.setdefault(view[0], (storage, view)) == (storage, view)
        if not agrees:
            raise IrregularError("it describes one storage in two ways")
    if not views.keys().isdisjoint(storages):
        raise IrregularError("it gives two storages one name")
    return storages


class Tensors:
    """A tensor's bytes are read only when it is asked for.

    Args:
        read: Gives a storage's bytes, in this machine's order.
    """

    def __init__(self, pickled: Unpickled, read: Callable[[Storage], Tensor]) -> None:
        for call in pickled.calls:
            _check_unedited(call)
        self._storages, self._read = storages_of(pickled), read
        self._handed_over = _storages_within(c.args for c in pickled.calls if not _is_known(c))
        self._bytes: dict[str, Tensor] = {}
        self._rebuilt: dict[Call, Tensor] = {}

    def get(self, value: Any) -> Tensor | None:
        """None if `value` is no tensor, and an empty meta tensor if it is not a dense one."""
        if not (isinstance(value, Call) and _MAKES_A_TENSOR.fullmatch(value.path)):
            return None
        if value not in self._rebuilt:
            self._rebuilt[value] = self._rebuild(value)
        return self._rebuilt[value]

    def _rebuild(self, call: Any, depth: int = 0) -> Tensor:
        if not isinstance(call, Call) or depth > _MOST_WRAPPERS or not _is_known(call):
            return _UNUSABLE
        if call.path in _DENSE:
            return self._dense(call.path, call.args)
        if call.path in _FROM_TYPE:
            return self._dense(call.args[0].path, call.args[2])
        if call.path not in _WRAPPERS:
            return _UNUSABLE
        inner = self._rebuild((call.args or call.state)[0], depth + 1)
        converted = call.path == _FROM_DEVICE and _DTYPES[call.args[1].path] != inner.dtype
        return _UNUSABLE if converted else inner

    def _dense(self, function: str, args: tuple[Any, ...]) -> Tensor:
        reference, offset, size, stride = args[:4]
        storage = Storage.of(reference)
        if storage.key in self._handed_over:
            raise IrregularError("it hands the weights to a function that could change them")
        dtype = _DTYPES[args[6].path] if function == _V3 else storage.dtype
        flags = args[7 if function == _V3 else 6 :]  # Such as "negate the values".
        if any(flags) or reference.id[3] == "meta" or "torch.q" in str(dtype):
            return _UNUSABLE
        if storage.key not in self._bytes:
            self._bytes[storage.key] = self._read(self._storages[storage.key])
        values = self._bytes[storage.key].view(dtype)
        (offset,), size, stride = map(_whole_numbers, ((offset,), size, stride))
        if view := _view(reference):
            offset += view[1] * storage.dtype.itemsize // dtype.itemsize
        tensor = values.as_strided(size, stride, offset)
        return _UNUSABLE if tensor.numel() > max(len(values), _MOST_REPEATED) else tensor


def check_container(container: Any, items: dict[str, Any]) -> None:
    """A dict that leads to tensors must hold just what we see in it."""
    if COMPUTED_KEY in items:
        raise IrregularError("it computes a key beside the weights")
    if isinstance(container, Call) and container.path in DICTS:
        attributes = {} if container.state is None else container.state
        if not isinstance(attributes, dict) or any(hasattr(dict, name) for name in attributes):
            raise IrregularError("it replaces a method of the state dict")


def _is_known(call: Call) -> bool:
    """Whether we know that the call leaves its arguments alone."""
    if call.path in _FROM_TYPE:
        return call.args[0].path in _DENSE and isinstance(call.args[2], tuple)
    return call.path in (*_DENSE, *_WRAPPERS, *DICTS)


def _check_unedited(call: Call) -> None:
    """For the tensors that we skip too, since they may share their bytes with the others."""
    if not _MAKES_A_TENSOR.fullmatch(call.path):
        return
    before_0_4 = call.path == _PARAMETER and not call.args and isinstance(call.state, tuple)
    if call.edits > (before_0_4 and len(call.state) == 5):
        raise IrregularError("it changes a tensor after building it")
    if call.path in _FROM_TYPE:
        inner = call.args[0].path
        if not _MAKES_A_TENSOR.fullmatch(inner) or inner in (*_FROM_TYPE, _WITH_ATTRIBUTES):
            raise IrregularError("it passes something else off as a tensor")
    if call.path in (*_FROM_TYPE, _WITH_ATTRIBUTES):
        state = call.args[3]
        for attributes in filter(None, state if isinstance(state, tuple) else (state,)):
            if not isinstance(attributes, dict) or any(map(_is_built_in, attributes)):
                raise IrregularError("it changes a tensor through an attribute")


def _is_built_in(attribute: str) -> bool:
    return attribute == COMPUTED_KEY or hasattr(nn.Parameter, attribute)


def _storages_within(values: Iterable[Any]) -> set[str]:
    pending, seen, keys = list(values), set(), set()
    while pending:
        value = pending.pop()
        if not isinstance(value, Reference | Call | dict | list | tuple) or id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, Reference):
            keys |= {Storage.of(value).key} if value.id[0] == "storage" else set()
        elif isinstance(value, Call):
            pending += value.args, value.state, value.items
        else:
            pending += value.values() if isinstance(value, dict) else value
    return keys


def _view(reference: Reference) -> tuple[str, int, int] | None:
    """A part of a storage with a name of its own, before PyTorch 0.4."""
    if len(reference.id) < 6 or reference.id[5] is None:
        return None
    view = reference.id[5]
    if not isinstance(view, tuple) or not isinstance(view[0], str):
        raise IrregularError("a storage has no name")
    start, count = _whole_numbers(view[1:])
    return view[0], start, count


def _whole_numbers(values: Any) -> tuple[int, ...]:
    if isinstance(values, Call) and values.path == "torch.Size":
        values = values.args[0]
    fixed = isinstance(values, tuple) and len(values) <= _MOST_DIMENSIONS
    if not fixed or not all(type(value) is int and 0 <= value < 2**63 for value in values):
        raise IrregularError("a tensor has no valid shape")
    return values
