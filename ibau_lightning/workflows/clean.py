"""`ibau clean`: one's own model, one's own images, and no known trigger."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.utils.data import Dataset

from ibau_lightning.attacks import Attack, BadNets, PatternTrigger
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.data.batches import check_labels
from ibau_lightning.data.class_names import read_class_list
from ibau_lightning.data.pool import Pool
from ibau_lightning.errors import InputError, require_fraction
from ibau_lightning.files import sha256
from ibau_lightning.models.precision import thaw, with_gradients
from ibau_lightning.models.registry import load_model
from ibau_lightning.models.weights import load_weights, tensors_sha256
from ibau_lightning.modules.base import classifier_of
from ibau_lightning.modules.guard import too_inaccurate
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.workflows.job import Job, run
from ibau_lightning.workflows.out_folder import OutFolder
from ibau_lightning.workflows.specs import Spec
from ibau_lightning.workflows.user_data import UserData

_FEWEST_IMAGES = 10
_MOST_HELD_OUT = 1000
_FEWEST_SEARCHED = 500


@with_gradients()
def clean(
    model: nn.Module | str,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    out: str | Path,
    model_args: Mapping[str, Any] | None = None,
    classes: str | Path | Sequence[str] | None = None,
    image_size: int | Sequence[int] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    trigger: str | Path | None = None,
    trigger_mask: str | Path | None = None,
    triggered_data: str | Path | None = None,
    target: int | Literal["next"] | None = None,
    defense_args: Mapping[str, Any] | None = None,
    min_accuracy: float | None = None,
    seed: int = 0,
    accelerator: str = "auto",
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Clean a model, and write `cleaned.pt`, `report.json`, `report.html` and TensorBoard logs.

    An interrupted run resumes when it is repeated. Returns the content of `report.json`.

    Args:
        model: small_vgg, small_resnet, preactresnet18, a torchvision name, or an import path. From
            Python also a network, which is cleaned in place.
        weights: The suspect's PyTorch or safetensors file. No code in it is run.
        data: Clean images: a folder of class folders, a CSV of labels or its folder, or an .npz
            file. From Python also a Dataset or a loader.
        out: The folder for the results.
        model_args: Arguments for the network, such as {"num_classes": 10}.
        classes: The class names in the order of the logits: a list, or a file with one a line.
        image_size: The side, or height and width, that the network takes; by default the size of
            most of the images.
        mean: Per channel, if the network takes normalised images.
        std: The same for the standard deviation.
        trigger: A known trigger, used only to report ASR and RA: a pattern file, or "badnets".
        trigger_mask: Where that pattern replaces the image; without it the pattern is added.
        triggered_data: Instead of `trigger`, images that carry it, under their true labels.
        target: The known trigger's target class, or "next" for all-to-all.
        defense_args: Arguments for IBAUModule, written as in a config file.
        min_accuracy: The lowest starting accuracy to accept; by default 30% of the way from
            chance to perfect.
        seed: Decides every random choice.
        accelerator: Lightning's name for the kind of device.
        overwrite: Replace an earlier result in `out`.
        progress: Show progress bars.
    """
    require_fraction(min_accuracy=min_accuracy or 0)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed={seed} is not allowed: give a number from 0 to {2**32 - 1}.")
    given = {"weights": weights, "data": data, "trigger": trigger, "trigger_mask": trigger_mask}
    given["triggered_data"] = triggered_data
    paths = {name: Path(p).expanduser() for name, p in given.items() if isinstance(p, str | Path)}
    folder = OutFolder(out, paths.values(), overwrite)
    attacks = _known_attacks(trigger, trigger_mask, triggered_data, target)
    defence = Spec(
        IBAUModule, defense_args or {}, "defense_args", skip={"model", "weights", "mean", "std"}
    )
    module = defence.build(_network(model, weights, model_args), mean=mean, std=std)
    thaw(module.model)

    listed = None if classes is None else read_class_list(classes)
    reader = UserData(classifier_of(module), listed, _height_and_width(image_size))
    pool, names = reader.read(data)
    if len(pool) < _FEWEST_IMAGES:
        raise InputError(
            f"The data has {len(pool)} distinct images: give at least {_FEWEST_IMAGES}."
        )
    size = pool.levels.shape[2], pool.levels.shape[3]
    searched = pool.split(max(_FEWEST_SEARCHED, min(_MOST_HELD_OUT, len(pool) // 5)))[0]
    _check_start(module, pool, searched, listed, min_accuracy)
    triggered = None
    if triggered_data is not None:
        # It often lacks the target class, so it takes its class order from the clean images.
        order = [names[c] for c in sorted(names)] if sorted(names) == [*range(len(names))] else []
        triggered, _ = replace(reader, size=size, classes=order or None).read(triggered_data)

    hashes = {name: sha256(path) for name, path in paths.items() if path.is_file()}
    hashes |= {"suspect_tensors": tensors_sha256(module.model), "clean_images": pool.sha256()}
    if triggered:
        hashes["triggered_images"] = triggered.sha256()
    normalisation = classifier_of(module).normalisation
    settings = {
        "model": model if isinstance(model, str) else type(model).__name__,
        "model_args": {name: repr(value) for name, value in (model_args or {}).items()},
        **{name: path.name for name, path in paths.items()},
        "clean_images": len(pool),
        "image_size": list(size),
        "mean": normalisation and list(normalisation.mean),
        "std": normalisation and list(normalisation.std),
        "target": target,
        "seed": seed,
        **defence.settings,
    }
    held_out, rest = pool.split(min(_MOST_HELD_OUT, len(pool) // 5))
    job = Job(
        module,
        clean=rest,
        held_out=held_out,
        searched=searched,
        seed=seed,
        settings=settings,
        sha256=hashes,
        attacks=attacks,
        triggered=(triggered, target) if triggered else None,
        class_names=names,
        accelerator=accelerator,
        progress=progress,
    )
    return run(job, folder)


def _network(
    model: nn.Module | str, weights: str | Path | None, arguments: Mapping[str, Any] | None
) -> nn.Module:
    if not isinstance(model, str):
        return model if weights is None else load_weights(model, weights)
    if weights is None:
        raise InputError(f"model={model!r} is only a name: give its weights too.")
    return load_model(model, weights, arguments or {})


def _known_attacks(
    trigger: str | Path | None,
    mask: str | Path | None,
    triggered_data: str | Path | None,
    target: int | Literal["next"] | None,
) -> list[Attack]:
    if trigger and triggered_data:
        raise InputError("Both trigger and triggered_data were given: give one.")
    if mask and trigger in (None, "badnets"):
        raise InputError("trigger_mask has no pattern: give its file as trigger.")
    if (target is None) != (trigger is None and triggered_data is None):
        raise InputError(
            "ASR needs both a target and a trigger or triggered_data: give both, or neither."
        )
    if trigger is None or target is None:
        return []
    return [Attack(BadNets() if trigger == "badnets" else PatternTrigger(trigger, mask), target)]


def _check_start(
    module: IBAUModule,
    pool: Pool,
    sample: Pool,
    classes: Sequence[str] | None,
    min_accuracy: float | None,
) -> None:
    first = next(module.parameters())
    num_classes = classifier_of(module).count_classes(pool.pixels(slice(8)).to(first))
    check_labels(pool.labels, num_classes)
    if classes and len(classes) != num_classes:
        raise InputError(
            f"The class list has {len(classes)} names and the network {num_classes}: list all."
        )
    accuracy = measure(module, sample, [])["acc"]
    if too_inaccurate(accuracy, num_classes) if min_accuracy is None else accuracy < min_accuracy:
        raise InputError(
            f"The model's starting accuracy is only {accuracy:.0%}, so the preprocessing or the "
            "class order is probably wrong: check mean, std, image_size and classes, or lower "
            "min_accuracy."
        )


def _height_and_width(size: int | Sequence[int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    sides = [size] if isinstance(size, int) else list(size)
    if len(sides) not in (1, 2):
        raise InputError(f"image_size={size} is not allowed: give a side, or height and width.")
    return sides[0], sides[-1]
