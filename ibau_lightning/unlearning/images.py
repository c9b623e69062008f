"""The images of a fit, divided by screening into those to distil on and those to unlearn."""

from dataclasses import replace
from typing import TypeVar

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.ranks import across_ranks, object_from_first_rank
from ibau_lightning.screening import FEWEST_IMAGES
from ibau_lightning.screening.detector import Detector
from ibau_lightning.screening.features import logits_and_features
from ibau_lightning.screening.margins import Spread, margin_drop
from ibau_lightning.screening.selection import Observed, Selection, first_selection, next_selection
from ibau_lightning.training.context import FitContext, Weights
from ibau_lightning.training.guard import logits_of
from ibau_lightning.unlearning.problem import Flagged

_T = TypeVar("_T")


class ScreenedImages:
    """Keeps `fit.state["selection"]` and `fit.state["detector"]`, and follows them.

    Attributes:
        distilled: The images to teach the original's predictions on.
        teacher_logits: The original's logits for those.
        flagged: The images to unlearn, if there are any.
    """

    def __init__(self, fit: FitContext, screen: bool, trusted: Pool | None) -> None:
        self._fit, self._observed = fit, None
        self.flagged: Flagged | None = None
        # A guard that cannot stop the run looks at the first images that are trained on.
        held_out = fit.guard.all_images
        apart = [] if fit.guard.allowed_drop is None else [held_out]
        self._pool = pool = Pool.joined([*apart, fit.images, *([trusted] if trusted else [])])
        if not screen or len(pool) < FEWEST_IMAGES:
            self.distilled = pool.split(sum(map(len, apart)))[1]
            self.teacher_logits = logits_of(fit.original, self.distilled)
            return
        rows, logits, layers = torch.arange(len(pool)), *self._observe()
        is_trusted = rows >= len(pool) - len(trusted or ())
        trainable = rows >= sum(map(len, apart))
        self._observed = Observed(logits, layers, pool.labels.cpu(), is_trusted, trainable)
        self._follow(first_selection(self._observed))

    @property
    def wants_another_look(self) -> bool:
        return self._observed is not None and not self._selection.is_settled

    def resume(self) -> None:
        """Goes on with the selection of a checkpoint, unless that was of other images."""
        stored = self._fit.state.get("selection")
        if self._observed is not None and stored and len(stored["seen"]) == len(self._pool):
            # An earlier release stored fewer fields.
            self._follow(self._selection._replace(**_moved(stored, "cpu")))

    def screen(self, weights: Weights) -> None:
        """Rates every image by the network with `weights`, and divides the images anew."""
        assert self._observed is not None
        fit = self._fit
        network = across_ranks(fit.classifier.with_weights(weights) if weights else fit.classifier)
        cleaned = logits_of(network, self._pool).float().nan_to_num(0, 0, 0).cpu()
        selection, detector = next_selection(self._observed, self._selection, cleaned)
        self._follow(selection)
        fit.state["selection"] = self._selection._asdict()
        fit.state["detector"] = object_from_first_rank(detector.as_state())

    def calibrate_detector(self, held_out_logits: Tensor) -> None:
        """Measures the usual margin drop of the final model."""
        state = self._fit.state
        if "detector" in state:
            drops = margin_drop(self._fit.guard.original_logits, held_out_logits).float().cpu()
            detector = replace(Detector.from_state(state["detector"]), usual_drop=Spread.of(drops))
            state["detector"] = detector.as_state()

    def _follow(self, selection: Selection) -> None:
        assert self._observed is not None
        fit, pool = self._fit, self._pool
        # CPUs of different kinds may round a borderline image differently.
        self._selection = selection = object_from_first_rank(selection)
        on_device = _moved(selection, fit.device)
        logits = self._observed.logits.to(fit.device, pool.dtype)
        self.distilled = pool.select(on_device.distilled)
        self.teacher_logits = logits[on_device.distilled]
        self.flagged = None
        if selection.flagged.any():
            targets, corrected = logits[on_device.flagged].argmax(1), on_device.corrected
            self.flagged = Flagged(pool.select(on_device.flagged), targets, corrected.to(logits))
        fit.guard.keep(on_device.counted[: len(fit.guard.all_images)])

    def _observe(self) -> tuple[Tensor, list[Tensor]]:
        """The original's logits and features, from one forward pass."""
        fit = self._fit
        # In full precision, since the detector will rate other images in it.
        original = replace(fit.classifier, bfloat16=False)
        if fit.progress.step:
            original = original.with_weights(_moved(fit.progress.original, fit.device))
        widths: list[int] = []

        def side_by_side(pixels: Tensor) -> Tensor:
            logits, layers = logits_and_features(original, pixels)
            widths[:] = [each.shape[1] for each in (logits, *layers)]
            return torch.cat([logits.float(), *layers], 1)

        size = min(64, fit.classifier.images_per_pass or 64, fit.classifier.piece or 64)
        with evaluating(fit.model):
            rows = [across_ranks(side_by_side)(x).cpu() for x, _ in self._pool.batches(size)]
        logits, *layers = torch.cat(rows).split(widths, 1)
        return logits, layers


def _moved(tensors: _T, device: torch.device | str) -> _T:
    return apply_to_collection(tensors, Tensor, lambda each: each.to(device))
