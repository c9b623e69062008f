"""`ibau clean`: one's own model, one's own images, and no known trigger."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import Tensor, nn
from torch.utils.data import Dataset

from ibau_lightning.attacks import Attack, BadNets, PatternTrigger
from ibau_lightning.efforts import Effort, require_effort
from ibau_lightning.errors import InputError, require_fraction
from ibau_lightning.intake.specs import Spec
from ibau_lightning.intake.suspect import file_hashes, open_suspect, paths_among
from ibau_lightning.intake.user_model import in_stored_precision, model_folder
from ibau_lightning.models.modes import unmerge
from ibau_lightning.modules.base import set_normalisation
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.trainers import device_of
from ibau_lightning.weights.hub import is_hub_model
from ibau_lightning.workflows.job import Job, run
from ibau_lightning.workflows.out_folder import CLEANING, MODEL, OutFolder
from ibau_lightning.workflows.running import workflow


@workflow()
def clean(
    model: nn.Module | str | Path,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    out: str | Path,
    model_args: Mapping[str, Any] | None = None,
    weights_key: str | None = None,
    classes: str | Path | Sequence[str] | None = None,
    image_size: int | Sequence[int] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    pixel_range: Literal[1, 255] = 1,
    bgr: bool = False,
    crop: bool = True,
    trigger: str | Path | None = None,
    trigger_mask: str | Path | None = None,
    triggered_data: str | Path | None = None,
    target: int | Literal["next"] | None = None,
    effort: Effort = "standard",
    accuracy_budget: float = 0.02,
    images_per_pass: int | None = None,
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
        model: A timm or transformers folder, or hf-hub:NAME; the cleaned one goes to `model/`.
            Else a built-in name such as resnet20, a torchvision name, or an import path. From
            Python also a network, which `clean` changes in place if it finishes.
        weights: The suspect's PyTorch or safetensors file. No code in it is run.
        data: Clean images, with or without labels: a folder of pictures or of class folders, a
            table of labels, or an .npz file. From Python also a Dataset, a loader or a list.
        out: The folder for the results.
        model_args: Arguments for the network, such as {"num_classes": 10}.
        weights_key: Which of the file's sets of weights to take, such as "ema".
        classes: The class names in the order of the logits: a list, or a file with one a line.
        image_size: The side, or height and width, that the network takes; by default the model's
            own, else the size of most of the images.
        mean: Per channel, if the network takes normalised images; by default the model's own.
        std: The same for the standard deviation.
        pixel_range: 255 if the network takes pixels from 0 to 255; mean and std are then in those
            units.
        bgr: The network takes blue, green, red, as from OpenCV; mean and std are in that order.
        crop: Crop the pictures to the box in GTSRB's Roi columns, if their table has them, and
            to the centre, if the model says so.
        trigger: A known trigger, used only to report ASR and RA: a pattern file, or "badnets".
        trigger_mask: Where that pattern replaces the image; without it the pattern is added.
        triggered_data: Instead of `trigger`, images that carry it, under their true labels.
        target: The known trigger's target class, or "next" for all-to-all.
        effort: How much work to do: quick, standard or thorough.
        accuracy_budget: The accuracy, as a fraction, that cleaning may spend to press harder.
        images_per_pass: The most images that pass through the network at once, which bounds the
            memory; by default chosen from the device.
        defense_args: Arguments for IBAUModule, written as in a config file. They overrule the
            three options above.
        min_accuracy: The lowest starting accuracy to accept; by default 30% of the way from
            chance to perfect. If it is given, a likely mistake in the preprocessing or the class
            order is only a warning.
        seed: Decides every random choice.
        accelerator: Lightning's name for the kind of device.
        overwrite: Replace an earlier result in `out`.
        progress: Show progress bars.
    """
    known = paths_among(trigger=trigger, trigger_mask=trigger_mask, triggered_data=triggered_data)
    inputs = paths_among(model=model_folder(model), weights=weights, data=data) | known
    writes = [*CLEANING, *[MODEL] * is_hub_model(model)]
    folder = OutFolder(out, inputs.values(), overwrite, writes)
    attacks = _known_attacks(trigger, trigger_mask, triggered_data, target)
    require_effort(effort)
    require_fraction(accuracy_budget=accuracy_budget)
    work = {
        "effort": effort,
        "accuracy_budget": accuracy_budget,
        "images_per_pass": images_per_pass,
    }
    skipped = {"model", "weights", "mean", "std"}
    defence = Spec(IBAUModule, {**work, **(defense_args or {})}, "defense_args", skip=skipped)
    with folder:
        if isinstance(model, nn.Module):
            unmerge(model)
        suspect = open_suspect(
            model,
            weights,
            data=data,
            model_args=model_args,
            weights_key=weights_key,
            classes=classes,
            image_size=image_size,
            mean=mean,
            std=std,
            pixel_range=pixel_range,
            bgr=bgr,
            crop=crop,
            effort=defence.settings["effort"],
            images_per_pass=defence.settings["images_per_pass"],
            min_accuracy=min_accuracy,
            seed=seed,
            progress=progress,
            device=device_of(accelerator),
            as_released=folder.begun_in_format < 3,
        )
        network, hub = suspect.classifier.network, suspect.hub
        module = defence.build(network)
        set_normalisation(module, suspect.classifier.normalisation)
        triggered = None if triggered_data is None else suspect.read_alike(triggered_data)

        hashes = {**suspect.sha256, **file_hashes(known)}
        if triggered:
            hashes["triggered_images"] = triggered.sha256()
        settings = {
            **suspect.settings,
            **{name: path.name for name, path in known.items()},
            "target": target,
            **defence.settings,
            **({"writes_model": True} if hub else {}),
        }
        held_out, rest = suspect.split()
        job = Job(
            module,
            clean=rest,
            held_out=held_out,
            seed=seed,
            settings=settings,
            sha256=hashes,
            attacks=attacks,
            triggered=(triggered, target) if triggered else None,
            class_names=suspect.class_names,
            accelerator=accelerator,
            progress=progress,
            effort=defence.settings["effort"],
            export=partial(hub.save, folder.model) if hub else None,
        )
        if network is not model:
            return run(job, folder)
        with in_stored_precision(network, weights), _put_back_if_unfinished(network):
            return run(job, folder)


@contextmanager
def _put_back_if_unfinished(network: nn.Module) -> Iterator[None]:
    """A half-cleaned network would pass for another suspect when the call is repeated."""

    def tensors() -> dict[str, Tensor]:
        return dict(network.named_parameters()) | dict(network.named_buffers())

    before = {name: (t.detach().to("cpu", copy=True), t.device) for name, t in tensors().items()}
    try:
        yield
    except BaseException:
        network.zero_grad()
        now = tensors()
        for name, (values, device) in before.items():
            now[name].data = values.to(device)
        raise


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
