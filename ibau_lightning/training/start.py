"""The checks and the choices with which a defence's fit starts."""

import warnings
from dataclasses import replace

from ibau_lightning.data.batches import check_labels
from ibau_lightning.data.pool import Pool
from ibau_lightning.models.batch_norm_check import batch_norm_misfit
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.output_checks import check_outputs
from ibau_lightning.ranks import Network
from ibau_lightning.training.context import PROBE_IMAGES
from ibau_lightning.training.guard import Guard, held_out_count, too_inaccurate
from ibau_lightning.tuned.tuning import tune

_IMAGES_TO_CHECK_OUTPUTS = 32


def check_inputs(plain: Classifier, pool: Pool, num_classes: int) -> None:
    """Refuses labels and outputs that cannot be right, and warns if BatchNorm does not fit."""
    check_labels(pool.labels, num_classes)
    check_outputs(plain, *next(pool.batches(_IMAGES_TO_CHECK_OUTPUTS)))
    if pool.labelled and (misfit := batch_norm_misfit(plain, pool.split(128)[0].batches(32))):
        warnings.warn(str(misfit), stacklevel=3)


def fastest(plain: Classifier, pool: Pool, tuned: bool, exact: bool, bfloat16: bool) -> Classifier:
    """Returns the path that the steps take. `bfloat16` is the Trainer's demand for it."""
    chosen = tune(plain, pool.pixels(slice(PROBE_IMAGES)), exact=exact) if tuned else plain
    return replace(chosen, bfloat16=True) if bfloat16 else chosen


def hold_out(
    pool: Pool, original: Network, most: int, allowed_drop: float | None
) -> tuple[Pool, Guard]:
    """Returns the images to train on, and the guard with its own.

    A guard that cannot stop the run takes no images away, and judges by some that are trained on.
    """
    count = held_out_count(len(pool), most)
    held_out, images = pool.split(0 if allowed_drop is None else count)
    if not len(held_out):
        held_out = pool.split(max(count, PROBE_IMAGES))[0]
    guard = Guard(held_out, original, allowed_drop)
    if too_inaccurate(guard.original_accuracy, guard.original_logits.shape[1]):
        warnings.warn(
            f"The model's accuracy on the images is only {guard.original_accuracy:.0%}: check "
            "mean, std, the image size and the order of the classes.",
            stacklevel=3,
        )
    return images, guard
