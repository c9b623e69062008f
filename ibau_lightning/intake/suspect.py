"""Opens a user's model and images, and checks that they belong together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from rich.progress import BarColumn, Progress, TimeElapsedColumn
from torch import nn

from ibau_lightning.data.class_lists import read_class_list
from ibau_lightning.data.pool import Pool
from ibau_lightning.efforts import Effort, require_effort
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.files import sha256
from ibau_lightning.intake.fitting import Fitting, Suspect
from ibau_lightning.intake.predictor import Predictor
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.user_data import Data, UserData
from ibau_lightning.intake.user_model import FROM_MODEL, model_folder, open_model
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.models.gradient_flow import require_float_weights
from ibau_lightning.models.modes import keeping_state
from ibau_lightning.trainers import on_device
from ibau_lightning.tuned.precision import thaw, widened, with_gradients
from ibau_lightning.weights.loading import tensors_sha256

_IMAGES_PER_PASS = 32


@with_gradients()
def open_suspect(
    model: nn.Module | str | Path,
    weights: str | Path | None = None,
    *,
    data: Data,
    model_args: Mapping[str, Any] | None = None,
    weights_key: str | None = None,
    classes: str | Path | Sequence[str] | None = None,
    image_size: int | Sequence[int] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    pixel_range: Literal[1, 255] = 1,
    bgr: bool = False,
    crop: bool = True,
    effort: Effort = "standard",
    images_per_pass: int | None = None,
    min_accuracy: float | None = None,
    seed: int = 0,
    progress: bool = False,
    device: torch.device | None = None,
    screen: bool = True,
    trusted: Data | None = None,
    reader: type[UserData] = UserData,
    every_image: bool = False,
    earlier: Mapping[str, Any] | None = None,
) -> Suspect:
    """Open a model and its images. The arguments that are not listed here are those of `clean`.

    Args:
        device: Where the checks run.
        reader: Reads the images.
        every_image: Take every split of the data, and unlabelled or unreadable images too.
        earlier: The report of a run that has already checked this model and its preprocessing.

    Raises:
        InputError: If the model and the images do not fit together.
    """
    require_effort(effort)
    require_fraction(min_accuracy=min_accuracy or 0)
    require_positive(images_per_pass=1 if images_per_pass is None else images_per_pass)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed={seed} is not allowed: give a number from 0 to {2**32 - 1}.")
    given, size = Preprocessing.of(mean, std, pixel_range, bgr), _height_and_width(image_size)
    listed = None if classes is None else read_class_list(classes)
    network, hub = open_model(model, weights, model_args, weights_key)
    require_float_weights(network)
    thaw(network)
    declared = hub.facts if hub else reader.facts_of(network)
    batch_size = min(_IMAGES_PER_PASS, images_per_pass or _IMAGES_PER_PASS)
    with (
        keeping_state(network),
        on_device(network, device),
        widened(network),
        _counter(progress) as counter,
    ):
        reading = partial(
            reader,
            advance=counter("Reading images"),
            seed=seed,
            every_image=every_image,
        )
        fitting = Fitting(data, given, size, crop, listed, effort, min_accuracy, reading, screen)
        predictor = Predictor(network, batch_size, counter("Checking the model on them"))
        if earlier:
            suspect = fitting.repeat(predictor, declared, earlier)
        else:
            suspect = fitting.run(predictor, declared, certain=bool(hub))
        if trusted is not None:
            suspect = replace(suspect, trusted=_read_trusted(suspect, trusted))

    paths = paths_among(weights=weights, data=data, trusted=trusted)
    folder = model_folder(model)
    name = type(model).__name__ if isinstance(model, nn.Module) else str(model)
    settings = {
        "model": folder.resolve().name if folder else name,
        "model_args": {name: repr(value) for name, value in (model_args or {}).items()},
        **{name: path.name for name, path in paths.items()},
        **suspect.settings,
        "seed": seed,
    }
    if FROM_MODEL in settings["sources"].values():
        settings["preprocessing_from"] = "the model's own " + ("files" if hub else "configuration")
    newer = {"weights_key": weights_key, "pixel_range": pixel_range, "crop": crop}
    defaults = {"weights_key": None, "pixel_range": 1, "crop": True}
    settings |= {name: value for name, value in newer.items() if value != defaults[name]}
    hashes = (hub.sha256 if hub else {}) | file_hashes(paths)
    hashes |= {"suspect_tensors": tensors_sha256(network), "clean_images": suspect.pool.sha256()}
    if suspect.trusted is not None:
        settings["trusted_images"] = len(suspect.trusted)
        hashes["trusted_images"] = suspect.trusted.sha256()
    return replace(suspect, settings=settings, sha256=hashes, hub=hub)


def _read_trusted(suspect: Suspect, source: Data) -> Pool:
    try:
        pool = suspect.read_alike(source, labels_needed=False)
    except InputError as error:
        raise InputError(f"The trusted images were refused. {error}") from error
    channels, wanted = pool.levels.shape[1], suspect.pool.levels.shape[1]
    if channels != wanted:
        raise InputError(
            f"The trusted images have {channels} channel(s), and the data {wanted}: convert them."
        )
    first = next(suspect.classifier.network.parameters())
    with evaluating(suspect.classifier.network):
        return pool.labelled_by(lambda pixels: suspect.classifier(pixels.to(first.device)))


def paths_among(**inputs: Any) -> dict[str, Path]:
    return {name: Path(p).expanduser() for name, p in inputs.items() if isinstance(p, str | Path)}


def file_hashes(paths: Mapping[str, Path]) -> dict[str, str]:
    return {name: sha256(path) for name, path in paths.items() if path.is_file()}


def _height_and_width(size: int | Sequence[int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    sides = [size] if isinstance(size, int) else list(size)
    if len(sides) not in (1, 2):
        raise InputError(f"image_size={size} is not allowed: give a side, or height and width.")
    return sides[0], sides[-1]


@contextmanager
def _counter(shown: bool) -> Iterator[Callable[[str], Callable[[int], None]]]:
    """Bars that count images. How many there will be is not known beforehand."""
    columns = "{task.description}", BarColumn(), "{task.completed} images", TimeElapsedColumn()
    with Progress(*columns, disable=not shown, transient=True) as bars:

        def counter(description: str) -> Callable[[int], None]:
            task = bars.add_task(description, total=None, visible=False)
            return lambda count: bars.update(task, advance=count, visible=True)

        yield counter
