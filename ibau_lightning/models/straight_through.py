"""Runs a network so that rounding, `detach` and `no_grad` keep their values and pass a gradient."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_ROUNDINGS = {"round", "floor", "ceil", "trunc", "fix"}
_CASTS = {"to", "type", "byte", "char", "short", "int", "long"}
_DIVISIONS = {"div", "divide", "floor_divide", "__floordiv__"}


class StraightThrough(TorchFunctionMode):
    """The straight-through estimator for rounding. Jumps, as of `sign`, get no gradient."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        carried = any(isinstance(each, Tensor) and each.requires_grad for each in tree_leaves(args))
        # What a network does to its own weights, such as masking them in place, stays its own.
        if not carried or isinstance(given := args[0], nn.Parameter):
            return func(*args, **kwargs)
        with torch.inference_mode(False), torch.enable_grad():
            if name in ("detach", "detach_") or func == Tensor.data.__get__:  # type: ignore[attr-defined]
                return given
            if name.removesuffix("_") in _ROUNDINGS:
                rounded = _along(given, func(given.detach().clone(), *args[1:], **kwargs))
                return given.copy_(rounded) if name.endswith("_") else rounded
            result = func(*args, **kwargs)
            if name in _CASTS and isinstance(result, Tensor) and not result.is_floating_point():
                return _along(given, result)
            if name in _DIVISIONS and ("floor" in name or kwargs.get("rounding_mode")):
                return _along(given / args[1], result)
            return result


def _along(smooth: Tensor, stepped: Tensor) -> Tensor:
    return stepped.detach().to(smooth.dtype) + (smooth - smooth.detach())
