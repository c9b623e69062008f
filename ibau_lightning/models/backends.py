"""Global switches of torch's backends that would change a result, set for a block and restored."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

_SCRIPTED_RECURRENT = ("LSTM", "GRU", "RNN")


@contextmanager
def full_float32() -> Iterator[None]:
    """Compute float32 products and convolutions in float32, and not in TF32 or bfloat16.

    By default cuDNN rounds their inputs to TF32's 10 bits, and a user may allow more. Autocast is
    not affected. The block must include the backward pass.
    """
    # Since 2.9 torch has a switch for each operator beside the two older ones, and it refuses to
    # read an older one that contradicts them. So both kinds are set, and the newer restored last.
    with ExitStack() as restore:
        for switch in _operator_switches():
            restore.callback(_restore_precision, switch, switch.fp32_precision)
            switch.fp32_precision = "ieee"
        restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        restore.callback(setattr, torch.backends.cudnn, "allow_tf32", _cudnn_allowed_tf32())
        torch.set_float32_matmul_precision("highest")
        torch.backends.cudnn.allow_tf32 = False
        for switch in _operator_switches():  # The older switches reset some of them.
            switch.fp32_precision = "ieee"
        yield


def _operator_switches() -> list[Any]:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    return [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]


def _restore_precision(switch: Any, precision: str) -> None:
    """A switch that inherited its value from the backend's goes on inheriting it."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def _cudnn_allowed_tf32() -> bool:
    try:
        return torch.backends.cudnn.allow_tf32
    except RuntimeError:  # It contradicts the operators' switches, which were just turned off.
        return True


@contextmanager
def differentiable_recurrence(network: nn.Module) -> Iterator[None]:
    """Run the recurrent layers of `network` without cuDNN. Its other layers still use it.

    cuDNN's recurrent kernels have no backward pass in eval mode, and no second derivative.
    """
    with ExitStack() as restore:
        for layer in network.modules():
            if isinstance(layer, nn.RNNBase):
                switch = _CudnnSwitch()
                restore.enter_context(layer.register_forward_pre_hook(switch.turn_off))
                restore.enter_context(
                    layer.register_forward_hook(switch.restore, prepend=True, always_call=True)
                )
            elif isinstance(layer, torch.jit.ScriptModule) and _is_recurrent(layer):
                switch = _CudnnSwitch()  # Such a layer takes no hooks, so all do without cuDNN.
                switch.turn_off()
                restore.callback(switch.restore)
        yield


def _is_recurrent(scripted: Any) -> bool:
    return getattr(scripted, "original_name", None) in _SCRIPTED_RECURRENT


class _CudnnSwitch:
    def __init__(self) -> None:
        self._earlier: list[bool] = []

    def turn_off(self, *hook_arguments: Any) -> None:
        self._earlier.append(torch.backends.cudnn.enabled)
        torch.backends.cudnn.enabled = False

    def restore(self, *hook_arguments: Any) -> None:
        if self._earlier:
            torch.backends.cudnn.enabled = self._earlier.pop()
