"""The notes beside a verdict: what was done, and what could not be checked."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from ibau_lightning.evidence.cost import budget_status, points
from ibau_lightning.evidence.findings import class_name
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.widest_margin import Margin
from ibau_lightning.search.usual import usual_spaces


def audit_notes(
    evidence: Evidence,
    names: Mapping[int, str],
    settings: Mapping[str, Any],
    triggers: Sequence[Mapping[str, Any]],
) -> list[str]:
    examined, summary = evidence.examination, evidence.screening
    notes = [
        f"The scores come from {len(evidence.labels):,} held-out images, which were set aside at "
        "the start and used only for testing."
        + " Images that may carry a trigger are not among them."
        * bool(evidence.screened_targets)
    ]
    if not summary:
        notes.append("The images were not screened for triggers, so they were taken to be clean.")
    elif not summary.targets:
        notes.append(
            f"Screening found no trigger in the {summary.images():,} images. That says nothing "
            "about the model, which may have a backdoor whose trigger is not in them."
        )
    if not evidence.labelled:
        notes.append(
            "The images have no labels, so the original model's predictions stand in for them."
        )
    notes += _input_notes(settings)
    total, searched = examined.num_classes, len(examined.classes)
    if examined.unseen_classes:
        notes.append(f"{examined.unseen_classes} of the {total} classes have no image.")
    if searched < total:
        notes.append(
            f"At effort {examined.effort!r}, triggers were sought for {searched} of the {total} "
            "classes: those that respond most to random noise."
        )
    return [*notes, *_trigger_notes(triggers, names)]


def cleaning_notes(before: Evidence, after: Evidence, outcome: str, allowed: float) -> list[str]:
    notes = [_budget_note(before, after, allowed)]
    if outcome == "completed" and before.strength == "none":
        notes.append(
            "Although nothing was found, the model was trained to ignore every class's best "
            "universal perturbation: the one change that sends the most images to that class. "
            "This weakens many backdoors that no search finds, but not all of them."
        )
    return notes


def scan_notes(summary: ScreeningSummary, settings: Mapping[str, Any]) -> list[str]:
    notes = ["scan.csv has a row for each image. Your model and your images were not changed."]
    if summary.unreadable:
        notes.append(
            f"{summary.unreadable:,} of the files could not be read, and were not checked. "
            "scan.csv gives the error for each."
        )
    if summary.reused:
        notes.append(
            "The cleaned model comes from an earlier run, so a trigger that it still obeys is "
            "missed. For the most thorough search, scan without the earlier result."
        )
    return [*notes, *_input_notes(settings)]


def _budget_note(before: Evidence, after: Evidence, allowed: float) -> str:
    """It repeats no figure for the cost, which the verdict's headline gives."""
    status, budget = budget_status(before, after, allowed), f"the budget of {points(allowed)}"
    if status == "kept":
        note = f"The cost is within {budget}."
    elif status == "clearly_exceeded":
        note = f"The cost is clearly over {budget}."
    elif status == "exceeded":
        note = f"The measured cost is over {budget}, though by little enough to be chance."
    elif not before.labelled:
        note = (
            f"Without labels, {budget} cannot be checked. Agreement with the original overstates "
            "the cost, since it also falls when a wrong prediction changes."
        )
    elif before.examination.unseen_classes:
        note = f"Some classes have no images, so {budget} cannot be checked."
    else:
        note = f"There are too few held-out images to tell whether the cost is within {budget}."
    return f"{note} Points are percentage points, and ± gives the standard error."


def _input_notes(settings: Mapping[str, Any]) -> Iterator[str]:
    yield from settings.get("start_warnings") or ()
    if source := settings.get("preprocessing_from"):
        yield f"The preprocessing that you did not give was taken from {source}."
    yield from settings.get("unchecked") or ()


def _trigger_notes(
    triggers: Sequence[Mapping[str, Any]], names: Mapping[int, str]
) -> Iterator[str]:
    if saved := [each for each in triggers if each["file"]]:
        first = saved[0]
        target = first["target"] if first["target"] >= 0 else "next"
        yield (
            "The suspected triggers that the search reconstructed are saved as files. To measure "
            f"how well one works, run `ibau clean` with `--trigger OUT/{first['file']} "
            f"--target {target}`, where OUT is this run's output folder."
        )
    unsaved = (each for each in triggers if not each["file"])
    words = {space.name: space.description for space in (*usual_spaces(), Margin(torch.arange(0)))}
    kinds = [
        f"{words.get(each['space'], each['space'])} for {class_name(each['target'], names)}"
        for each in unsaved
    ]
    if kinds:
        yield (
            "Only a pattern that is added to an image can be saved as a file, so these findings "
            f"were not saved: {'; '.join(kinds)}."
        )
