"""Refuses, before long work, images that are not what the network was trained on."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ibau_lightning.efforts import Effort
from ibau_lightning.errors import InputError
from ibau_lightning.intake.class_order import explain_moves, find_moves, images_to_add
from ibau_lightning.intake.predictor import Predictor
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.preprocessing_search import (
    LARGEST_SMALL,
    LEAST_GAIN,
    better_preprocessing,
    is_clearly_better,
)
from ibau_lightning.intake.user_data import Opened
from ibau_lightning.models.batch_norm_check import SMALLEST_BATCH, batch_norm_misfit
from ibau_lightning.training.guard import too_inaccurate

UNCHECKED = (
    "It could not be checked that the model is accurate on these images, or that its BatchNorm "
    "statistics fit them.",
    "It could not be checked whether another mean, std, pixel range, channel order, size or crop "
    "fits the model better.",
)

# The images that each comparison gets, if they are small and if they are large.
_COMPARED: dict[Effort, tuple[int, int]] = {
    "quick": (300, 96),
    "standard": (500, 192),
    "thorough": (1000, 500),
}
_FOR_BATCH_NORM, _TO_SETTLE_A_DOUBT = 96, 500
_FEWEST_TO_JUDGE_PREDICTIONS, _ALL_ALIKE = 30, 0.9


def check_start(
    predict: Predictor,
    preprocessing: Preprocessing,
    data: Opened,
    *,
    listed: Sequence[str] | None,
    num_classes: int,
    min_accuracy: float | None,
    effort: Effort,
) -> list[str]:
    """Refuse labelled images on which the model is inaccurate, and name the likely cause.

    If `min_accuracy` is given, any other fault is only a warning. Returns the warnings.
    """
    count = _COMPARED[effort][max(data.framing.size) > LARGEST_SMALL]
    sample = data.pool.split(count)[0]
    predicted = predict(preprocessing, sample)
    right = predicted == sample.labels
    accuracy, misfit = float(right.float().mean()), None
    fault = _class_order(predict, preprocessing, data, predicted, listed, num_classes) or _cropping(
        predict, preprocessing, data, num_classes, count
    )
    if not fault and 1 - accuracy >= LEAST_GAIN:
        batch_size = max(predict.batch_size_for(sample), SMALLEST_BATCH)
        some = sample.split(_FOR_BATCH_NORM)[0].batches(batch_size)
        misfit = batch_norm_misfit(predict.classifier(preprocessing), some)
        if found := _preprocessing(predict, preprocessing, data, right, num_classes):
            fault = f"With other preprocessing it is {found[1]:.0%}: {found[0]}"
            if misfit and misfit.own > found[1]:  # Each makes up in part for the other's fault.
                fault = f"{misfit} {fault}"
    too_low = (
        too_inaccurate(accuracy, num_classes) if min_accuracy is None else (accuracy < min_accuracy)
    )
    start = f"The model's starting accuracy is {'only ' * (accuracy < 0.8)}{accuracy:.0%}"
    if (fault and min_accuracy is None) or (too_low and (fault or misfit)):
        way_on = "set" if min_accuracy is None else "lower"
        raise InputError(f"{start} ({way_on} min_accuracy to accept that). {fault or misfit}")
    if too_low:
        raise InputError(
            f"{start}, so the preprocessing or the class order is probably wrong: check mean, "
            "std, image_size and classes, or lower min_accuracy."
        )
    if fault:
        return warn_of(f"{start}, and cleaning may leave a backdoor. {fault}")
    return warn_of(str(misfit)) if misfit else []


def check_answers(predictions: Tensor) -> list[str]:
    """Warn if nearly all unlabelled images get one class. Returns the warnings."""
    share, commonest = (predictions.bincount() / len(predictions)).max(0)
    if len(predictions) < _FEWEST_TO_JUDGE_PREDICTIONS or share < _ALL_ALIKE:
        return []
    return warn_of(
        f"The model calls {share:.0%} of the images class {int(commonest)}. Unless they are, its "
        "input is wrong, and a backdoor would be missed: check mean, std and image_size."
    )


def warn_of(*messages: str | None) -> list[str]:
    """Warn of each message that is not None, and return them for the report."""
    given = list(filter(None, messages))
    for message in given:
        warnings.warn(message, stacklevel=3)
    return given


def _class_order(
    predict: Predictor,
    preprocessing: Preprocessing,
    data: Opened,
    predicted: Tensor,
    listed: Sequence[str] | None,
    num_classes: int,
) -> str | None:
    pool = data.pool
    labels = pool.labels[: len(predicted)]
    small = max(data.framing.size) <= LARGEST_SMALL
    if len(extra := images_to_add(pool.labels, predicted)[: len(predicted) * (3 if small else 1)]):
        labels = torch.cat([labels, pool.labels[extra]])
        predicted = torch.cat([predicted, predict(preprocessing, pool, extra)])
    if not (moves := find_moves(labels, predicted)):
        return None
    if pool.levels.shape[1] == 3:  # Red and blue things swap their classes under BGR.
        some = torch.isin(pool.labels, torch.tensor(list(moves))).nonzero()[:64, 0]
        reversed_ = predict(preprocessing.with_channels_reversed(), pool, some)
        if (reversed_ == pool.labels[some]).float().mean() > 0.5:
            return None
    return explain_moves(moves, data.spelled, listed, num_classes)


def _cropping(
    predict: Predictor, preprocessing: Preprocessing, data: Opened, num_classes: int, count: int
) -> str | None:
    if data.framings is None:
        return None
    some = torch.arange(min(len(data.framings[0]), count))
    labels = data.framings[0].labels[some]
    taken, other = (predict(preprocessing, each, some) == labels for each in data.framings)
    if not is_clearly_better(other, taken, labels, num_classes):
        return None
    how, flag = ("Without", "false") if data.cropped else ("With", "true")
    return f"{how} the crop to the Roi columns it is {other.float().mean():.0%}: use --crop {flag}"


def _preprocessing(
    predict: Predictor,
    given: Preprocessing,
    data: Opened,
    right: Tensor,
    num_classes: int,
) -> tuple[str, float] | None:
    """The options that do clearly better, and their accuracy."""
    given = replace(given, size=data.framing.size)
    images = data.pool.split(max(len(right), _TO_SETTLE_A_DOUBT))[0]
    if data.unresized:  # Images that were shrunk cannot show what a larger size would score.
        images = data.unresized()
        sample = images.split(len(right))[0]
        right = predict(given, sample) == sample.labels
    found = better_preprocessing(predict, given, images, right, num_classes)
    return found and (found[0].flags_from(given), found[1])
