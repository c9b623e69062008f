"""Refuses, before long work, images that are not what the network was trained on."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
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
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.training.guard import too_inaccurate

UNCHECKED = (
    "It could not be checked that the model is accurate on these images, or that its BatchNorm "
    "statistics fit them.",
    "It could not be checked whether another mean, std, pixel range, channel order, size or crop "
    "fits the model better.",
)
MAY_BE_A_TRIGGER = (
    "Most images gain nothing from it, so it probably only disturbs a trigger in some of them."
)

# The images that each comparison gets, if they are small and if they are large.
_COMPARED: dict[Effort, tuple[int, int]] = {
    "quick": (300, 96),
    "standard": (500, 192),
    "thorough": (1000, 500),
}
_FOR_BATCH_NORM, _TO_SETTLE_A_DOUBT = 96, 500
_FEWEST_TO_JUDGE_PREDICTIONS, _ALL_ALIKE = 30, 0.9
_UNTRUSTED_SHARE = 0.2
# On CIFAR-10, the true preprocessing widened 66 to 71% of the margins, and a false one 40%.
_TO_COMPARE_MARGINS, _MOST_MARGINS = 300, 0.55


class _Alternative(NamedTuple):
    flags: str
    accuracy: float
    may_only_break_triggers: bool


def check_start(
    predict: Predictor,
    preprocessing: Preprocessing,
    data: Opened,
    *,
    listed: Sequence[str] | None,
    num_classes: int,
    min_accuracy: float | None,
    effort: Effort,
    screen: bool,
) -> list[str]:
    """Refuse labelled images on which the model is inaccurate, and name the likely cause.

    If `min_accuracy` is given, any other fault is only a warning. Returns the warnings.
    With `screen`, a fifth of the images may be triggered or mislabelled.
    """
    count = _COMPARED[effort][max(data.framing.size) > LARGEST_SMALL]
    sample = data.pool.split(count)[0]
    predicted = predict(preprocessing, sample)
    right = predicted == sample.labels
    accuracy, misfit, doubt = float(right.float().mean()), None, None
    fault = _class_order(predict, preprocessing, data, predicted, listed, num_classes) or _cropping(
        predict, preprocessing, data, num_classes, count
    )
    if not fault and 1 - accuracy >= LEAST_GAIN:
        batch_size = max(predict.batch_size_for(sample), SMALLEST_BATCH)
        some = sample.split(_FOR_BATCH_NORM)[0].batches(batch_size)
        misfit = batch_norm_misfit(predict.classifier(preprocessing), some)
        found = _preprocessing(predict, preprocessing, data, right, num_classes)
        if found and screen and found.may_only_break_triggers:
            doubt = (
                f"With other preprocessing the model's accuracy is {found.accuracy:.0%}, not "
                f"{accuracy:.0%}. {MAY_BE_A_TRIGGER} If it is the true input, {found.flags}."
            )
        elif found:
            fault = f"With other preprocessing it is {found.accuracy:.0%}: {found.flags}"
            if misfit and misfit.own > found.accuracy:  # Each partly makes up for the other.
                fault = f"{misfit} {fault}"
    too_low = too_inaccurate(accuracy / (1 - _UNTRUSTED_SHARE * screen), num_classes)
    too_low = too_low if min_accuracy is None else accuracy < min_accuracy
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
    return warn_of(str(misfit) if misfit else None, doubt)


def check_predictions(predictions: Tensor) -> list[str]:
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
) -> _Alternative | None:
    """The preprocessing, if any, that does clearly better."""
    given = replace(given, size=data.framing.size)
    images = data.pool.split(max(len(right), _TO_SETTLE_A_DOUBT))[0]
    if data.unresized:  # Images that were shrunk cannot show what a larger size would score.
        images = data.unresized()
        sample = images.split(len(right))[0]
        right = predict(given, sample) == sample.labels
    if not (found := better_preprocessing(predict, given, images, right, num_classes)):
        return None
    better, accuracy = found
    # With some room, since the share of triggered images in a sample varies.
    few_gain = accuracy - float(right.float().mean()) < 1.25 * _UNTRUSTED_SHARE
    sample = images.split(_TO_COMPARE_MARGINS)[0]
    explained = few_gain and not _widens_most_margins(predict, given, better, sample)
    return _Alternative(better.flags_from(given), accuracy, explained)


@torch.no_grad()
def _widens_most_margins(
    predict: Predictor, given: Preprocessing, other: Preprocessing, images: Pool
) -> bool:
    """The true preprocessing also helps the images that were classified correctly already."""

    def margins(preprocessing: Preprocessing) -> Tensor:
        network, labels = predict.of(preprocessing), images.labels[:, None]
        logits = torch.cat([network(pixels) for pixels, _ in images.batches()])
        margin = logits.gather(1, labels)[:, 0] - logits.scatter(1, labels, -torch.inf).amax(1)
        # A change of contrast scales all logits. Two logits have no spread beside their margin.
        return margin / logits.std(1) if logits.shape[1] > 2 else margin

    with evaluating(predict.network):
        old, new = margins(given), margins(other)
    right = (old > 0) & (new > 0)
    return int((new > old)[right].sum()) >= _MOST_MARGINS * int(right.sum())
