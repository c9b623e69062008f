"""What a reader should know beside the verdict."""

from collections.abc import Mapping
from typing import Any

from ibau_lightning.evidence.record import Evidence

# What a cleaning removed, in our measurements, of backdoors that the search did not find.
MEASURED_WITHOUT_A_FINDING = (
    "On 12 backdoors that our own audit missed, effort 'standard' took the mean attack success "
    "from 91% to 14%, and five kept over 10%. 'quick' removes far less of such a backdoor."
)
_DONE_WITHOUT_A_FINDING = (
    "Cleaning does not wait for a finding: it trained the network to ignore every class's best "
    "universal perturbation."
)


def audit_notes(evidence: Evidence, settings: Mapping[str, Any]) -> list[str]:
    examined, notes = evidence.examination, [*(settings.get("start_warnings") or ())]
    if source := settings.get("preprocessing_from"):
        notes.append(f"Preprocessing that was not given came from {source}.")
    if not evidence.labelled:
        notes.append("The images have no labels, so the original's answers stand in for them.")
    notes += settings.get("unchecked") or ()
    total, searched = examined.num_classes, len(examined.classes)
    if examined.unseen_classes:
        notes.append(f"{examined.unseen_classes} of the {total} classes have no clean image.")
    if searched < total:
        notes.append(
            f"All {total} classes were screened, and at effort {examined.effort!r} the {searched} "
            "that noise raises most were searched."
        )
    return notes


def cleaning_notes(before: Evidence, completed: bool, allowed: float, spent: float) -> list[str]:
    blind = completed and not before.suspicion.accused
    budget = (
        f"The budget allowed {100 * allowed:.1f} points, and by a soft estimate the run spent "
        f"{100 * max(0, spent):.1f}."
    )
    if not before.labelled:
        budget += " Agreement falls by more, since it also counts answers that were a close call."
    return [*[f"{_DONE_WITHOUT_A_FINDING} {MEASURED_WITHOUT_A_FINDING}"] * blind, budget]
