"""`ibau clean`: removes backdoors from one's own model, with no known trigger."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.utils.data import Dataset

from ibau_lightning._compat.reading import reader_for
from ibau_lightning.attacks import Attack, BadNets, PatternTrigger
from ibau_lightning.efforts import Effort
from ibau_lightning.errors import InputError
from ibau_lightning.intake.suspect import file_hashes, paths_among
from ibau_lightning.intake.user_model import in_stored_precision
from ibau_lightning.models.modes import unmerge
from ibau_lightning.recipes import RecipeName
from ibau_lightning.trainers import device_of
from ibau_lightning.weights.hub import is_hub_model
from ibau_lightning.workflows.fits import defence_for
from ibau_lightning.workflows.job import Job, run
from ibau_lightning.workflows.options import Options
from ibau_lightning.workflows.out_folder import CLEANING, MODEL
from ibau_lightning.workflows.rated_pools import Split
from ibau_lightning.workflows.run_record import RUN_FORMAT
from ibau_lightning.workflows.running import workflow

_SCREENS_SINCE = 4  # A format of `run.json`.


@workflow()
def clean(
    model: nn.Module | str | Path,
    weights: str | Path | None = None,
    *,
    data: str | Path | Dataset | Iterable[Any],
    out: str | Path,
    screen: bool = True,
    trusted: str | Path | Dataset | Iterable[Any] | None = None,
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
    recipe: RecipeName = "default",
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
    """Remove backdoors from a model, and write the cleaned weights and a report.

    The images need not be clean: those that carry a trigger are found, unlearned, and listed in
    `scan.csv`. The folder `out` also gets `cleaned.pt`, `report.json`, `report.html` and
    TensorBoard logs. An interrupted run resumes when it is repeated.

    Args:
        model: The suspect model: a timm or transformers folder or hf-hub:NAME, whose cleaned copy
            is written to model/; or a built-in name such as resnet20, a torchvision name, or an
            import path. From Python, also a network, which is changed in place if the run finishes.
        weights: The suspect's PyTorch or safetensors file. No code in it is run.
        data: Images of the kind that the model classifies, with or without labels: a folder of
            images or of class folders, a table of labels, or an .npz file. From Python, also a
            Dataset, a loader or a list. A fair sample of up to 10,000 is used.
        out: The folder for the results.
        screen: Look for images that carry a trigger. Set it to false only if all are clean.
        trusted: Further images that are known to be clean, in any form that data may have.
            Screening starts from them.
        model_args: Arguments for building the network, such as {"num_classes": 10}.
        weights_key: Which set of weights to take, if the file has several, such as "ema".
        classes: The class names in the order of the logits: a list, or a file with one per line.
        image_size: The side, or the height and width, that the network takes. By default it is the
            size that the model declares, or else the size of most of the images.
        mean: The mean of each channel, if the network takes normalised images. By default it is
            the one that the model declares.
        std: The standard deviation of each channel, which goes with mean.
        pixel_range: Give 255 if the network takes pixels from 0 to 255. The mean and std are then
            in those units.
        bgr: The network takes its channels as blue, green, red, as OpenCV gives them. The mean and
            std are then in that order.
        crop: Crop each image to the box in its table's Roi columns, as GTSRB has them, and to its
            centre if the model declares a centre crop.
        trigger: A known trigger, as a pattern file or "badnets". The cleaning never sees it. It is
            used only to report the attack success rate (ASR) and the accuracy on triggered images.
        trigger_mask: An image that marks where the pattern replaces the pixels. Without it, the
            pattern is added to them.
        triggered_data: In place of trigger, images that carry the trigger, under their true labels.
        target: The known trigger's target class, or "next" if it sends each class to the next.
        recipe: The method. "default" is ours, "paper" is the I-BAU paper's, "algorithm1" is its
            algorithm as printed, and "released" is the authors' code. Only ours screens the images.
        effort: How much work to do: quick, standard or thorough.
        accuracy_budget: The most accuracy that the default recipe aims to lose, as a fraction: 0.02
            is two points. A larger budget lets it unlearn more.
        images_per_pass: The most images that pass through the network at once. Lower it if the
            memory runs out. By default it is chosen for the device.
        defense_args: Arguments for IBAUModule, written as in a config file. They override the
            options above.
        min_accuracy: The lowest starting accuracy to accept, as a fraction. By default it is about
            30% of the way from chance to perfect. If it is given, a likely mistake in the
            preprocessing or the class order is only a warning.
        seed: Decides every random choice.
        accelerator: Lightning's name for the kind of device, such as cpu or cuda.
        overwrite: Replace an earlier result in out. Files that ibau did not write are never
            replaced.
        progress: Show progress bars.

    Returns:
        The content of `report.json`.

    Raises:
        InputError: If an input is wrong, or `out` is in use or holds an earlier result.

    Example:
        >>> report = clean("resnet20", "suspect.pt", data="images/", out="runs/clean")
        >>> report["verdict"]["label"]
        'Backdoor removed'
    """
    options = Options(locals())
    attacks = _known_attacks(trigger, trigger_mask, triggered_data, target)
    known = paths_among(trigger=trigger, trigger_mask=trigger_mask, triggered_data=triggered_data)

    def job_in_format(run_format: int) -> Job:
        """A run that an earlier release began goes on with the same images and screening."""
        device, screens = device_of(accelerator), options.screens and run_format >= _SCREENS_SINCE
        suspect = options.open_suspect(device, reader=reader_for(run_format))
        triggered = None if triggered_data is None else suspect.read_alike(triggered_data)
        hashes = {**suspect.sha256, **file_hashes(known)}
        if triggered:
            hashes["triggered_images"] = triggered.sha256()
        settings = {
            **suspect.settings,
            **{name: path.name for name, path in known.items()},
            "target": target,
            **options.defence.settings,
            "screen": screens,
            **({"writes_model": True} if suspect.hub else {}),
        }
        return Job(
            defence_for(suspect, options.defence, suspect.classifier.network, screens),
            Split.of(suspect.pool, screens),
            suspect.origins,
            device,
            seed,
            settings,
            hashes,
            filepath=suspect.stream.filepath,
            attacks=attacks,
            triggered=(triggered, target) if triggered else None,
            class_names=suspect.class_names,
            progress=progress,
            effort=options.defence.settings["effort"],
            export=partial(suspect.hub.save, folder.model) if suspect.hub else None,
        )

    with options.out_folder([*CLEANING, *[MODEL] * is_hub_model(model)]) as folder:
        if isinstance(model, nn.Module):
            unmerge(model)
        job = job_in_format(folder.begun_in_format)
        if folder.begun_in_format < RUN_FORMAT and not folder.holds(job.identity, job.wrote):
            job = job_in_format(RUN_FORMAT)
        with in_stored_precision(model, weights) if isinstance(model, nn.Module) else nullcontext():
            return run(job, folder)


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
