"""What `report.json` holds."""

import platform
import time
from collections.abc import Mapping
from typing import Any

import lightning
import torch

from ibau_lightning.evidence.verdict import Evidence, Verdict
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
