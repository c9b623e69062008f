"""Finds the zeros of a pruned network, which a defence must leave as they are."""

from collections.abc import Mapping

from torch import Tensor, nn

# Fewer are chance, as when half precision underflows. A tensor of only zeros was never trained.
_LEAST_PRUNED = 0.01


def pruned_weights(
    network: nn.Module, original: Mapping[str, Tensor]
) -> list[tuple[Tensor, Tensor]]:
    """Each pruned parameter, and where it was zero."""
    zeros = ((weight, original[name] == 0) for name, weight in network.named_parameters())
    return [pair for pair in zeros if _LEAST_PRUNED <= pair[1].float().mean() < 1]
