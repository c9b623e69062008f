"""What `report.json` holds."""

import platform
import time
from collections.abc import Mapping, Sequence
from typing import Any

import lightning
import torch

from ibau_lightning.evidence.record import Evidence, cost_of
from ibau_lightning.evidence.verdict import Verdict
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.report.notes import audit_notes, cleaning_notes
from ibau_lightning.version import __version__

REPORT_FORMAT = 1


def audit_report(
    verdict: Verdict,
    before: Evidence,
    names: Mapping[int, str],
    settings: Mapping[str, Any],
    sha256: Mapping[str, str],
    started: float,
) -> dict[str, Any]:
    """An audit's whole report, to which a cleaning adds. `started` is by `perf_counter`."""
    return {
        "format_version": REPORT_FORMAT,
        "verdict": verdict._asdict(),
        "outcome": "completed",
        "suspected_targets": before.suspicion.targets,
        "suspicion": round(before.suspicion.score, 3),
        "effort": settings.get("effort", before.examination.effort),
        "labelled": before.labelled,
        "classes_without_images": before.examination.unseen_classes,
        "notes": audit_notes(before, settings),
        "before": before.as_json(),
        "held_out_images": before.images,
        "class_names": [names.get(index, str(index)) for index in range(len(before.images))],
        "seconds": round(time.perf_counter() - started, 1),
        "settings": dict(settings),
        "sha256": dict(sha256),
        "versions": {
            "ibau_lightning": __version__,
            "torch": str(torch.__version__),
            "lightning": lightning.__version__,
            "python": platform.python_version(),
        },
    }


def cleaning_report(
    audited: Mapping[str, Any],
    before: Evidence,
    after: Evidence,
    module: IBAUModule,
    curves: Sequence[Mapping[str, float]],
) -> dict[str, Any]:
    allowed, spent = module.accuracy_budget, float(module.accuracy_spent)
    notes = cleaning_notes(before, module.outcome == "completed", allowed, spent)
    return {
        **audited,
        "outcome": module.outcome,
        "notes": [*notes, *audited["notes"]],
        "accuracy_budget": {"allowed": allowed, "spent": round(spent, 6)},
        "after": after.as_json(),
        "cost": cost_of(before, after)._asdict(),
        "curves": [*curves],
    }
