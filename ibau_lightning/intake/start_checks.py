"""Refuses, before long work, images that are not what the network was trained on."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError
from ibau_lightning.intake.class_order import explain_moves, find_moves, images_to_add
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.preprocessing_search import (
    LEAST_GAIN,
    better_preprocessing,
    is_clearly_better,
    predict,
)
from ibau_lightning.intake.user_data import Opened
from ibau_lightning.modules.guard import too_inaccurate

_MOST_COMPARED = 500


def check_start(
    network: nn.Module,
    preprocessing: Preprocessing,
    data: Opened,
    sample: Pool,
    *,
    listed: Sequence[str] | None,
    num_classes: int,
    min_accuracy: float | None,
) -> None:
    """`sample` is the start of the pool. With `min_accuracy`, only that refuses; the rest warn."""
    predicted = predict(network, preprocessing, sample)
    right = predicted == sample.labels
    accuracy = float(right.float().mean())
    fault = (
        _class_order(network, preprocessing, data, predicted, listed, num_classes)
        or _cropping(network, preprocessing, data, num_classes)
        or _preprocessing(network, preprocessing, data, sample, right, num_classes)
    )
    too_low = (
        too_inaccurate(accuracy, num_classes) if min_accuracy is None else (accuracy < min_accuracy)
    )
    start = f"The model's starting accuracy is {'only ' * (accuracy < 0.8)}{accuracy:.0%}"
    if fault and (too_low or min_accuracy is None):
        way_on = "set" if min_accuracy is None else "lower"
        raise InputError(f"{start} ({way_on} min_accuracy to accept that). {fault}")
    if too_low:
        raise InputError(
            f"{start}, so the preprocessing or the class order is probably wrong: check mean, "
            "std, image_size and classes, or lower min_accuracy."
        )
    if fault:
        warnings.warn(f"{start}, and cleaning may leave a backdoor. {fault}", stacklevel=2)


def _class_order(
    network: nn.Module,
    preprocessing: Preprocessing,
    data: Opened,
    predicted: Tensor,
    listed: Sequence[str] | None,
    num_classes: int,
) -> str | None:
    pool = data.pool
    labels = pool.labels[: len(predicted)]
    if len(extra := images_to_add(pool.labels, predicted)):
        labels = torch.cat([labels, pool.labels[extra]])
        predicted = torch.cat([predicted, predict(network, preprocessing, pool, extra)])
    if not (moves := find_moves(labels, predicted)):
        return None
    if pool.levels.shape[1] == 3:  # Red and blue things swap their classes under BGR.
        some = torch.isin(pool.labels, torch.tensor(list(moves))).nonzero()[:64, 0]
        reversed_ = predict(network, preprocessing.with_channels_reversed(), pool, some)
        if (reversed_ == pool.labels[some]).float().mean() > 0.5:
            return None
    return explain_moves(moves, data.spelled, listed, num_classes)


def _cropping(
    network: nn.Module, preprocessing: Preprocessing, data: Opened, num_classes: int
) -> str | None:
    if data.framings is None:
        return None
    some = torch.arange(min(len(data.framings[0]), _MOST_COMPARED))
    labels = data.framings[0].labels[some]
    taken, other = (predict(network, preprocessing, each, some) == labels for each in data.framings)
    if not is_clearly_better(other, taken, labels, num_classes):
        return None
    how, flag = ("Without", "false") if data.cropped else ("With", "true")
    return f"{how} the crop to the Roi columns it is {other.float().mean():.0%}: use --crop {flag}"


def _preprocessing(
    network: nn.Module,
    given: Preprocessing,
    data: Opened,
    sample: Pool,
    right: Tensor,
    num_classes: int,
) -> str | None:
    if (~right).float().mean() < LEAST_GAIN:
        return None
    given = replace(given, size=(sample.levels.shape[2], sample.levels.shape[3]))
    sample, right = sample.split(_MOST_COMPARED)[0], right[:_MOST_COMPARED]
    if data.unresized:  # Images that were shrunk cannot show what a larger size would score.
        sample = data.unresized()
        right = predict(network, given, sample) == sample.labels
    if not (found := better_preprocessing(network, given, sample, right, num_classes)):
        return None
    return f"With other preprocessing it is {found[1]:.0%}: {found[0].flags_from(given)}"
