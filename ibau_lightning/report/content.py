"""Builds the content of `report.json`."""

import platform
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, Protocol, SupportsFloat

import torch

from ibau_lightning.evidence.cost import budget_status, cost_of
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.verdict import Verdict
from ibau_lightning.report.notes import audit_notes, cleaning_notes, scan_notes
from ibau_lightning.version import __version__

REPORT_FORMAT = 1


class Fit(Protocol):
    """What a report needs to know of a finished cleaning, such as an `IBAUModule`."""

    @property
    def outcome(self) -> str: ...
    @property
    def accuracy_budget(self) -> float: ...
    @property
    def accuracy_spent(self) -> SupportsFloat: ...


def audit_report(
    verdict: Verdict,
    before: Evidence,
    names: Mapping[int, str],
    settings: Mapping[str, Any],
    sha256: Mapping[str, str],
    started: float,
    triggers: Sequence[Mapping[str, Any]] = (),
) -> dict[str, Any]:
    """An audit's whole report, to which `cleaning_report` adds.

    `started` is a reading of `time.perf_counter`, and `triggers` is what `save_triggers` returned.
    """
    evidence = before.as_json()
    return {
        "format_version": REPORT_FORMAT,
        "verdict": verdict._asdict(),
        "outcome": "completed",
        "suspected_targets": before.targets,
        "suspicion": evidence["suspicion"],
        "effort": settings.get("effort", before.examination.effort),
        "labelled": before.labelled,
        "classes_without_images": before.examination.unseen_classes,
        "notes": audit_notes(before, names, settings, triggers),
        "before": evidence,
        "screening": before.screening.as_json() if before.screening else None,
        "triggers": [*map(dict, triggers)],
        "held_out_images": before.images,
        **_provenance(len(before.images), names, settings, sha256, started),
    }


def cleaning_report(
    audited: Mapping[str, Any],
    before: Evidence,
    after: Evidence,
    fit: Fit,
    curves: Sequence[Mapping[str, float]],
) -> dict[str, Any]:
    """The report of a cleaning, given the `audit_report` of the original network."""
    cost, allowed = cost_of(before, after), fit.accuracy_budget
    # With labels the cost is measured, and the fit's own estimate would be a second figure for it.
    spent = cost.lost if before.labelled else round(float(fit.accuracy_spent), 6)
    status = budget_status(before, after, allowed)
    return {
        **audited,
        "outcome": fit.outcome,
        "notes": [*cleaning_notes(before, after, fit.outcome, allowed), *audited["notes"]],
        "accuracy_budget": {"allowed": allowed, "spent": spent, "status": status},
        "after": after.as_json(),
        "removal": _removal(after.screening),
        "cost": cost._asdict(),
        "curves": [*curves],
    }


def scan_report(
    verdict: Verdict,
    summary: ScreeningSummary,
    names: Mapping[int, str],
    settings: Mapping[str, Any],
    sha256: Mapping[str, str],
    started: float,
    outcome: str = "completed",
) -> dict[str, Any]:
    """The report of a scan. `outcome` is that of the cleaning behind its detector."""
    return {
        "format_version": REPORT_FORMAT,
        "verdict": verdict._asdict(),
        "outcome": outcome,
        "suspected_targets": summary.targets,
        "notes": scan_notes(summary, settings),
        "screening": summary.as_json(),
        **_provenance(summary.num_classes, names, settings, sha256, started),
    }


def _removal(summary: ScreeningSummary | None) -> dict[str, Any] | None:
    if not summary or not summary.targets:
        return None
    classes = [{"target": t, **summary.confirmation(t).as_json()} for t in summary.targets]
    statuses = {summary.confirmation().status, *(each["status"] for each in classes)}
    worst = next(each for each in ("remains", "unconfirmed", "removed") if each in statuses)
    return {**summary.confirmation().as_json(), "status": worst, "classes": classes}


def _provenance(
    num_classes: int,
    names: Mapping[int, str],
    settings: Mapping[str, Any],
    sha256: Mapping[str, str],
    started: float,
) -> dict[str, Any]:
    return {
        "class_names": [names.get(index, str(index)) for index in range(num_classes)],
        "seconds": round(time.perf_counter() - started, 1),
        "settings": dict(settings),
        "sha256": dict(sha256),
        "versions": {
            "ibau_lightning": __version__,
            "torch": str(torch.__version__),
            "lightning": version("lightning"),
            "python": platform.python_version(),
        },
    }
