"""Makes sure that a fit ends with the weights that the defence produced."""

import warnings

import torch
from torch import Tensor, nn

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


class WeightWatch:
    """Notices when something outside the defence's steps, such as a callback, changes the weights.

    Between steps it compares only their norms, which costs little and does not wait for the device.
    After the last step it holds a copy, from which it can put them back.

    Attributes:
        network: The network that the defence works on.
        changed: Whether `check` has ever found other weights than `mark` saw.
    """

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.changed: Tensor | bool = False
        self._final: dict[str, Tensor] | None = None
        self.mark()

    def mark(self) -> None:
        """Takes the present weights as the defence's own."""
        self._marked = self._norms()

    def check(self) -> None:
        now = self._norms()
        self.changed |= now.shape != self._marked.shape or (now != self._marked).any()

    @property
    def is_sealed(self) -> bool:
        return self._final is not None

    def seal(self) -> None:
        """Takes the present weights as the defence's result."""
        self._final = {name: value.to("cpu", copy=True) for name, value in self._watched().items()}

    def restore(self) -> bool:
        """Puts the sealed weights back, and returns whether any had changed."""
        now, changed = self._watched(), False
        for name, final in (self._final or {}).items():
            if name in now and not _same(now[name].cpu(), final.to(now[name].dtype)):
                now[name].copy_(final)
                changed = True
        return changed

    def _watched(self) -> dict[str, Tensor]:
        """Other buffers are left out, since a network may count or cache in them as it runs."""
        buffers = [each for each in self.network.named_buffers() if each[0].endswith(_STATISTICS)]
        return {name: value.data for name, value in [*self.network.named_parameters(), *buffers]}

    def _norms(self) -> Tensor:
        floats = [value for value in self._watched().values() if value.is_floating_point()]
        return torch.stack(torch._foreach_norm(floats)).nan_to_num(-1)


def warn_of_restored_weights() -> None:
    warnings.warn(
        "Something replaced the weights after the defence's last step, so the defence's own were "
        "put back. Remove the callback that changes or averages weights.",
        stacklevel=3,
    )


def _same(first: Tensor, second: Tensor) -> bool:
    return bool(first.isclose(second, rtol=0, atol=0, equal_nan=True).all())
