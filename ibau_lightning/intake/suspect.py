"""Opens a user's model and images, and checks that they belong together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.utils.data import Dataset

from ibau_lightning.data.batches import check_labels
from ibau_lightning.data.class_names import read_class_list
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError, require_fraction
from ibau_lightning.files import sha256
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.start_checks import check_start
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.registry import load_model
from ibau_lightning.tuned.precision import thaw, with_gradients
from ibau_lightning.weights.loading import load_weights, tensors_sha256

_FEWEST_IMAGES = 10
_MOST_HELD_OUT = 1000
_FEWEST_CHECKED = 500


@dataclass(frozen=True)
class Suspect:
    """A network, and clean images that it is known to classify.

    Attributes:
        settings: The inputs, as plain values for a report.
        sha256: Hashes of the input files, the network's tensors and the images.
    """

    classifier: Classifier
    pool: Pool
    num_classes: int
    class_names: Mapping[int, str]
    image_size: tuple[int, int]
    settings: Mapping[str, Any]
    sha256: Mapping[str, str]
    _reader: UserData

    def split(self) -> tuple[Pool, Pool]:
        """The held-out images, and the rest."""
        return self.pool.split(_held_out_count(self.pool))

    def read_alike(self, source: str | Path) -> Pool:
        """More images, at this size and in this class order."""
        return self._reader.read(source).pool


@with_gradients()
def open_suspect(
    model: nn.Module | str,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    model_args: Mapping[str, Any] | None = None,
    weights_key: str | None = None,
    classes: str | Path | Sequence[str] | None = None,
    image_size: int | Sequence[int] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    pixel_range: Literal[1, 255] = 1,
    bgr: bool = False,
    crop: bool = True,
    min_accuracy: float | None = None,
    seed: int = 0,
) -> Suspect:
    """The arguments are those of `clean`. Raises InputError if they do not fit together."""
    require_fraction(min_accuracy=min_accuracy or 0)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed={seed} is not allowed: give a number from 0 to {2**32 - 1}.")
    preprocessing = Preprocessing.of(mean, std, pixel_range, bgr)
    normalisation = preprocessing.normalisation()
    classifier = Classifier(_network(model, weights, model_args, weights_key), normalisation)
    thaw(classifier.network)

    listed = None if classes is None else read_class_list(classes)
    reader = UserData(classifier, listed, _height_and_width(image_size), crop)
    opened = reader.read(data)
    pool = opened.pool
    if len(pool) < _FEWEST_IMAGES:
        raise InputError(
            f"The data has {len(pool)} distinct images: give at least {_FEWEST_IMAGES}."
        )
    size = pool.levels.shape[2], pool.levels.shape[3]
    num_classes = _count_classes(classifier, pool, listed)
    check_start(
        classifier.network,
        preprocessing,
        opened,
        _checked(pool),
        listed=listed,
        num_classes=num_classes,
        min_accuracy=min_accuracy,
    )

    paths = paths_among(weights=weights, data=data)
    settings = {
        "model": model if isinstance(model, str) else type(model).__name__,
        "model_args": {name: repr(value) for name, value in (model_args or {}).items()},
        **{name: path.name for name, path in paths.items()},
        "clean_images": len(pool),
        "image_size": list(size),
        "mean": preprocessing.mean and list(preprocessing.mean),
        "std": preprocessing.std and list(preprocessing.std),
        "seed": seed,
    }
    newer = {"weights_key": weights_key, "pixel_range": pixel_range, "bgr": bgr, "crop": crop}
    defaults = {"weights_key": None, "pixel_range": 1, "bgr": False, "crop": True}
    settings |= {name: value for name, value in newer.items() if value != defaults[name]}
    hashes = file_hashes(paths)
    hashes |= {"suspect_tensors": tensors_sha256(classifier.network), "clean_images": pool.sha256()}
    # Other images may lack a class, so they take their class order from these.
    known = opened.spelled if len(opened.spelled) == num_classes else {}
    order = listed or [known[index] for index in sorted(known)] or None
    reader = replace(reader, size=size, classes=order)
    return Suspect(classifier, pool, num_classes, opened.names, size, settings, hashes, reader)


def paths_among(**inputs: Any) -> dict[str, Path]:
    return {name: Path(p).expanduser() for name, p in inputs.items() if isinstance(p, str | Path)}


def file_hashes(paths: Mapping[str, Path]) -> dict[str, str]:
    return {name: sha256(path) for name, path in paths.items() if path.is_file()}


def _held_out_count(pool: Pool) -> int:
    return min(_MOST_HELD_OUT, len(pool) // 5)


def _checked(pool: Pool) -> Pool:
    return pool.split(max(_FEWEST_CHECKED, _held_out_count(pool)))[0]


def _network(
    model: nn.Module | str,
    weights: str | Path | None,
    arguments: Mapping[str, Any] | None,
    key: str | None,
) -> nn.Module:
    if weights is None and key is not None:
        raise InputError("weights_key has no file to choose from: give weights too.")
    if isinstance(model, nn.Module):
        return model if weights is None else load_weights(model, weights, key=key)
    if not isinstance(model, str):
        raise InputError(
            f"model is a {type(model).__name__}: give an nn.Module, and its file as weights."
        )
    if weights is None:
        raise InputError(f"model={model!r} is only a name: give its weights too.")
    return load_model(model, weights, arguments or {}, key)


def _count_classes(classifier: Classifier, pool: Pool, classes: Sequence[str] | None) -> int:
    first = next(classifier.network.parameters())
    num_classes = classifier.count_classes(pool.pixels(slice(8)).to(first))
    check_labels(pool.labels, num_classes)
    if classes and len(classes) != num_classes:
        raise InputError(
            f"The class list has {len(classes)} names and the network {num_classes}: list all."
        )
    return num_classes


def _height_and_width(size: int | Sequence[int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    sides = [size] if isinstance(size, int) else list(size)
    if len(sides) not in (1, 2):
        raise InputError(f"image_size={size} is not allowed: give a side, or height and width.")
    return sides[0], sides[-1]
