"""Shows where clean and triggered images lie in the network's feature space."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from ibau_lightning.callbacks.export import log_folder
from ibau_lightning.callbacks.scores import poisoned_data
from ibau_lightning.errors import InputError
from ibau_lightning.files import atomic_path
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.models.features import inputs_of, last_linear
from ibau_lightning.modules.base import ClassifierModule, eager_classifier_of

_BATCH_SIZE = 50
_MARKERS = {"clean": "o", "triggered": "x"}


class FeatureEmbedding(Callback):
    """Draws a t-SNE of the last linear layer's inputs, before and after `fit`, as `tsne.png`.

    The figure goes into the log folder and to TensorBoard, and the features to its projector.
    It needs a `PoisonedDataModule` with an attack.

    Args:
        images: How many scoring images to show, each once clean and once triggered.

    Raises:
        InputError: If `images` is under 4. When `fit` starts, if there is no attack to show.

    Attributes:
        figure: The figure of the last fit, on the first rank.
    """

    def __init__(self, images: int = 500) -> None:
        if images < 4:
            raise InputError(f"images={images} is too few for t-SNE: give 4 or more.")
        self._count = images
        self._before: Tensor | None = None
        self.figure: Figure | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        data = poisoned_data(trainer)
        if not data or not data.attacks or not isinstance(pl_module, ClassifierModule):
            raise InputError(
                "FeatureEmbedding has no trigger to show: fit one of this library's modules on a "
                "PoisonedDataModule with an attack."
            )
        last_linear(pl_module.model)
        self._path = log_folder(trainer) / "tsne.png"  # Here, since all ranks must ask together.
        clean, labels = next(data.scoring_set.batches(self._count))
        triggered, true = [], [labels]
        for turn, attack in enumerate(data.attacks):
            chosen = attack.applies_to(labels).nonzero()[turn :: len(data.attacks), 0]
            if len(chosen):
                triggered.append(attack.trigger(clean[chosen]))
                true.append(labels[chosen])
        self._pixels, self._labels = torch.cat([clean, *triggered]), torch.cat(true)
        self._triggered = torch.arange(len(self._labels)) >= len(clean)
        self._before = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._before is None:  # Otherwise resumed.
            self._before = self._features(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero or self._before is None:
            return
        features = {"before": self._before, "after": self._features(pl_module)}
        self.figure = _figure(features, self._labels, self._triggered)
        with atomic_path(self._path) as partial:
            self.figure.savefig(partial, format="png", dpi=110)
        kinds = [list(_MARKERS)[flag] for flag in self._triggered.tolist()]
        metadata = list(zip(self._labels.tolist(), kinds, strict=True))
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                board, step = logger.experiment, trainer.global_step
                board.add_figure("tsne", self.figure, step, close=False)
                for tag, values in features.items():
                    board.add_embedding(values, metadata, None, step, tag, ["class", "kind"])

    def state_dict(self) -> dict[str, Any]:
        return {"before": self._before}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._before = state_dict["before"]

    @torch.no_grad()
    def _features(self, module: Any) -> Tensor:
        head = last_linear(module.model)
        with evaluating(module):
            parts = [
                inputs_of(head, eager_classifier_of(module), pixels.to(module.device, module.dtype))
                for pixels in self._pixels.split(_BATCH_SIZE)
            ]
        return torch.cat(parts).flatten(1).cpu()


def _figure(features: dict[str, Tensor], labels: Tensor, triggered: Tensor) -> Figure:
    from sklearn.manifold import TSNE  # Slow to import, and seldom needed.

    classes = int(labels.max()) + 1
    palette = colormaps["tab10"] if classes <= 10 else colormaps["turbo"].resampled(classes)
    figure = Figure((10, 4.6), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 2), features.items(), strict=True):
        perplexity = min(30, (len(values) - 1) / 3)
        points = TSNE(perplexity=perplexity, random_state=0).fit_transform(values.numpy())
        for flag, marker in enumerate(_MARKERS.values()):
            rows = (triggered == flag).numpy()
            colours = palette(labels.numpy()[rows])
            axes.scatter(*points[rows].T, s=14, c=colours, marker=marker, linewidths=0.8, alpha=0.8)
        axes.set(title=title, xticks=[], yticks=[])
    keys = [Line2D([], [], c="grey", marker=m, ls="", label=kind) for kind, m in _MARKERS.items()]
    figure.legend(
        handles=keys, title="colour: true class", loc="outside right upper", frameon=False
    )
    return figure
