"""`sync_batchnorm` that gives the user's network back as it was.

Lightning's own replaces every kind of BatchNorm, so that a subclass such as timm's BatchNormAct2d
loses its activation, and it leaves layers of a private class behind, in train mode.
"""

from lightning import Trainer
from lightning.pytorch.plugins import LayerSync, TorchSyncBatchNorm
from torch import nn

_PLAIN = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class ReversibleSync(LayerSync):
    """Synchronises the layers that are exactly one of `kinds`."""

    def __init__(self, kinds: tuple[type[nn.Module], ...] = _PLAIN) -> None:
        self._kinds = kinds
        self._replaced: list[tuple[nn.Module, str, nn.Module]] = []

    def apply(self, model: nn.Module) -> nn.Module:
        self._replaced = [
            (parent, name, layer)
            for parent in model.modules()
            for name, layer in parent.named_children()
            if type(layer) in self._kinds
        ]
        for parent, name, layer in self._replaced:
            setattr(parent, name, nn.SyncBatchNorm.convert_sync_batchnorm(layer))
        return model

    def revert(self, model: nn.Module) -> nn.Module:
        for parent, name, layer in self._replaced:
            synced = parent.get_submodule(name)
            # Moving to a device has given the stand-in new buffers.
            for key, buffer in synced.named_buffers():
                setattr(layer, key, buffer)
            setattr(parent, name, layer.train(synced.training))
        self._replaced = []
        return model


def protect_batch_norm(trainer: Trainer, *, synchronise: bool) -> None:
    # Lightning has no public way to exchange the plugin of a Trainer that is already built.
    if type(getattr(trainer.strategy, "_layer_sync", None)) in (TorchSyncBatchNorm, ReversibleSync):
        trainer.strategy._layer_sync = ReversibleSync(_PLAIN if synchronise else ())  # type: ignore[attr-defined]
