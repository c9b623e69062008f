"""Trace a network into a faster twin that shares its weights. The original is not changed."""

from typing import Any

from torch import fx, nn
from torch.nn import functional as F

from ibau_lightning.models import kernels


def rewrite(network: nn.Module, *, cpu_kernels: bool) -> nn.Module:
    """The twin of `network` in its present train or eval mode. Raises if it cannot be traced."""
    twin = _trace(network)
    for node in list(twin.graph.nodes):
        if node.op == "call_method" and node.target == "view":
            node.target = "reshape"  # `view` rejects channels-last tensors.
        _fold_batch_norm(twin, node)
        _pool_before_activation(twin, node)
    if cpu_kernels:
        for node in twin.graph.nodes:
            _swap_kernel(twin, node)
    twin.recompile()
    return twin


def _trace(network: nn.Module) -> fx.GraphModule:
    layers = list(network.modules())
    if any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers):
        raise ValueError("a trace would lose the network's hooks")
    attributes = [dict(vars(layer)) for layer in layers]
    try:
        return fx.symbolic_trace(network)
    finally:
        # Tracing leaves constants on the root, and proxies wherever `forward` stores a result.
        for layer, original in zip(layers, attributes, strict=True):
            vars(layer).clear()
            vars(layer).update(original)


def _layer(twin: fx.GraphModule, node: Any, *kinds: type[nn.Module]) -> Any:
    """The layer that `node` calls, if it is exactly one of `kinds`."""
    if not isinstance(node, fx.Node) or node.op != "call_module" or len(node.args) != 1:
        return None
    layer = twin.get_submodule(str(node.target))
    return layer if type(layer) in kinds else None


def _private_input(twin: fx.GraphModule, node: fx.Node, *kinds: type[nn.Module]) -> Any:
    """The node that feeds `node` and nothing else, if it calls one of `kinds`."""
    source: Any = node.args[0]
    return source if _layer(twin, source, *kinds) and len(source.users) == 1 else None


def _fold_batch_norm(twin: fx.GraphModule, node: fx.Node) -> None:
    norm = _layer(twin, node, nn.BatchNorm2d)
    if not norm or norm.training or not norm.affine or norm.running_var is None:
        return
    conv = _private_input(twin, node, nn.Conv2d)
    if not conv or twin.get_submodule(conv.target).padding_mode != "zeros":
        return
    with twin.graph.inserting_before(conv):
        layers = twin.graph.get_attr(conv.target), twin.graph.get_attr(str(node.target))
        folded = twin.graph.call_function(kernels.folded_conv, (conv.args[0], *layers))
    node.replace_all_uses_with(folded)
    twin.graph.erase_node(node)
    twin.graph.erase_node(conv)


def _pool_before_activation(twin: fx.GraphModule, node: fx.Node) -> None:
    """A rising activation commutes with a maximum, and after it has a quarter of the work."""
    pool = _layer(twin, node, nn.MaxPool2d)
    if not pool or pool.return_indices:
        return
    activation = _private_input(twin, node, nn.ELU, nn.ReLU)
    if activation:
        node.target, activation.target = activation.target, node.target


def _swap_kernel(twin: fx.GraphModule, node: fx.Node) -> None:
    layer = _layer(twin, node, nn.ELU, nn.Dropout)
    if isinstance(layer, nn.ELU) and layer.alpha == 1:
        node.op, node.target = "call_function", kernels.elu
    elif isinstance(layer, nn.Dropout) and layer.training and 0 < layer.p < 0.99:
        node.op, node.target = "call_function", kernels.dropout
        node.args = (*node.args, layer.p)
    elif node.target is F.elu and len(node.args) == 1 and node.kwargs.get("alpha", 1) == 1:
        node.target, node.kwargs = kernels.elu, {}
