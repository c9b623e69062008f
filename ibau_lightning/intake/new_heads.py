"""Gives a named network the head that fine-tuning put on it, as far as a file's keys tell it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from ibau_lightning.errors import InputError, few

_PLAIN = (nn.Sequential, nn.Linear, nn.Dropout, nn.Identity)


class NewHead(NamedTuple):
    """One linear layer, at `path` within the module called `owner`."""

    owner: str
    path: list[str]
    weight: Tensor
    has_bias: bool

    def put_on(self, network: nn.Module) -> None:
        head: nn.Module = nn.Linear(self.weight.shape[1], len(self.weight), self.has_bias)
        for name in reversed(self.path):
            inner, head = head, nn.Sequential()
            head.add_module(name, inner)
        network.set_submodule(self.owner, head)
        warnings.warn(
            f"The weights have a new head, {'.'.join([self.owner, *self.path])!a}. It is taken "
            "for one linear layer, with at most dropout around it: if it has an activation too, "
            "give your own class as model.",
            stacklevel=4,
        )


def new_head(
    network: nn.Module, classes: int, missing: Sequence[str], unexpected: Mapping[str, Tensor]
) -> NewHead | None:
    """The head that a file has in place of the network's layer with `classes` outputs."""
    heads = (name for name, layer in network.named_modules() if _is_head(layer, classes))
    old = next((name for name in heads if f"{name}.weight" in missing), None)
    layers = sorted({key.rpartition(".")[0] for key in unexpected})
    if old is None or not layers:
        return None
    shared = old.split(".")
    while shared and not all(f"{layer}.".startswith(f"{'.'.join(shared)}.") for layer in layers):
        shared.pop()
    if not (owner := ".".join(shared)) or not all(key.startswith(f"{owner}.") for key in missing):
        return None
    if len(layers) > 1:
        raise InputError(
            f"The weights have a new head of several layers ({few(layers)}), and a file does not "
            "record the activations between them: give your own class as model, by its import path."
        )
    weight = unexpected.get(f"{layers[0]}.weight")
    replaced = list(network.get_submodule(owner).modules())
    linear = [layer for layer in replaced if isinstance(layer, nn.Linear)]
    if weight is None or len(linear) > 1 or not all(isinstance(each, _PLAIN) for each in replaced):
        return None
    if weight.shape[1:] != (linear[0].in_features,):
        return None
    path = layers[0].split(".")[len(shared) :]
    return NewHead(owner, path, weight, f"{layers[0]}.bias" in unexpected)


def fit_other_heads(network: nn.Module, stored: Mapping[str, Tensor], replaced: bool) -> None:
    """Give each linear head as many outputs as the file has for it.

    Fine-tuning often replaces only the main head, and leaves the auxiliary ones at 1,000 classes.

    Args:
        network: It is changed in place.
        stored: The file's tensors for the layers whose width is the class count.
        replaced: The file has a `NewHead` besides.
    """
    if not replaced and len({tensor.shape[:1] for tensor in stored.values()}) < 2:
        return
    for name, layer in list(network.named_modules()):
        weight = stored.get(f"{name}.weight")
        if weight is None or type(layer) is not nn.Linear:
            continue
        if weight.shape[1:] == (layer.in_features,) and len(weight) != layer.out_features:
            head = nn.Linear(layer.in_features, len(weight), layer.bias is not None)
            network.set_submodule(name, head)


def _is_head(layer: nn.Module, classes: int) -> bool:
    return isinstance(layer, nn.Linear) and layer.out_features == classes
