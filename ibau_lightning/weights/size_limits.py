"""Stops a config from building a network that is far larger than the weights that come with it."""

import re
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.nn.modules import module as hooks

from ibau_lightning.errors import InputError

# A smaller misfit is quick to build, and is then reported by the names of the keys that differ.
_SPARE_COUNT, _SPARE_VALUES = 1000, 2**26
_MODULES_PER_TENSOR = 10
_LARGEST_SIDE, _SMALLEST_CROP = 8192, 0.1


class OversizedError(InputError):
    """A config asks for more than its weights can fill."""


def check_counts(config: Any, tensors: Mapping[str, Tensor], path: Path) -> None:
    """Refuse the numbers that a library would loop over before it builds any layer."""
    widest = max(
        (side for tensor in tensors.values() if tensor.numel() for side in tensor.shape), default=0
    )
    limits = {
        r"num_(labels|classes)": widest + _SPARE_COUNT,
        r"(.*_)?(layers|depths?|blocks|stages|repeats|per_block)": len(tensors) + _SPARE_COUNT,
        r"(image|img|crop)?_?size|height|width|shortest_edge": _LARGEST_SIDE,
    }
    pending = [("", config)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            pending += value.items()
        elif isinstance(value, list):
            pending += [(key, each) for each in value]
        elif isinstance(value, int | float):
            too_many = (value > most and re.fullmatch(name, key) for name, most in limits.items())
            if any(too_many) or (key == "crop_pct" and 0 < value < _SMALLEST_CROP):
                raise _oversized(path, f"{key[-80:]!a}: {value}")


@contextmanager
def within_reach_of(tensors: Mapping[str, Tensor], path: Path) -> Iterator[None]:
    """Refuse the network that is being built as soon as it outgrows `tensors`."""
    limits = {
        "layers": _MODULES_PER_TENSOR * len(tensors) + _SPARE_COUNT,
        "weights": 2 * sum(tensor.numel() for tensor in tensors.values()) + _SPARE_VALUES,
    }
    totals, seen, thread = Counter[str](), set(), threading.get_ident()

    def count(owner: nn.Module, name: str, part: nn.Module | Tensor | None) -> None:
        if part is None or (owner, name) in seen or threading.get_ident() != thread:
            return
        seen.add((owner, name))
        kind, size = ("weights", part.numel()) if isinstance(part, Tensor) else ("layers", 1)
        totals[kind] += size
        if totals[kind] > limits[kind]:
            raise _oversized(path, f"over {limits[kind]:,} {kind}")

    with ExitStack() as stack:
        stack.enter_context(hooks.register_module_module_registration_hook(count))
        stack.enter_context(hooks.register_module_parameter_registration_hook(count))
        stack.enter_context(hooks.register_module_buffer_registration_hook(count))
        yield


def _oversized(path: Path, request: str) -> OversizedError:
    return OversizedError(
        f"{path} asks for {request}, which is far more than the weights beside it are for: "
        "correct it, or copy the config that belongs to them."
    )
