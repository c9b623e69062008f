"""The result of an earlier `clean` or `scan`, reused to rate new images without a new fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from ibau_lightning.errors import InputError, require_format
from ibau_lightning.files import sha256
from ibau_lightning.report.content import REPORT_FORMAT
from ibau_lightning.screening.detector import Detector
from ibau_lightning.weights.loading import load_weights, tensors_sha256
from ibau_lightning.workflows.out_folder import DETECTOR, REFERENCE, REPORT, WEIGHTS
from ibau_lightning.workflows.run_record import read_json_object

# What decides the network's input, and its value where the user gives none.
_PREPROCESSING = {
    "mean": None,
    "std": None,
    "image_size": None,
    "pixel_range": 1,
    "bgr": False,
    "crop": True,
}


class EarlierResult:
    """A cleaned model and its detector.

    Args:
        path: The earlier run's output folder, or a file in it.

    Raises:
        InputError: If that is not a finished result which screened its images.
    """

    def __init__(self, path: str | Path) -> None:
        path = Path(path).expanduser()
        self.folder = path.parent if path.is_file() else path
        self.report = read_json_object(self.folder / REPORT)
        settings, hashes = (self.report.get(key) for key in ("settings", "sha256"))
        if not (path.exists() and isinstance(settings, dict) and isinstance(hashes, dict)):
            raise InputError(
                f"cleaned={path} is not a finished result: give the out folder of an earlier "
                "clean or scan."
            )
        require_format(self.report.get("format_version"), REPORT_FORMAT, str(self.folder / REPORT))
        if "cleaned" in settings:
            raise InputError(
                f"{self.folder} itself reused the result {settings['cleaned']!r}: give that one."
            )
        if DETECTOR not in hashes:
            raise InputError(
                f"{self.folder} has no detector, since that run was not a clean or scan that "
                "screened its images: leave out cleaned, or clean again with screening."
            )
        if self.report.get("outcome") != "completed":
            raise InputError(
                f"The cleaning in {self.folder} did not complete: repeat it, or leave out cleaned."
            )
        self.weights = self.folder / (WEIGHTS if WEIGHTS in hashes else REFERENCE)
        if path.is_file() and path.name not in (REPORT, DETECTOR, self.weights.name):
            raise InputError(f"cleaned={path} is not a file of that result: give its folder.")
        self.sha256 = {name: str(hashes.get(name)) for name in (self.weights.name, DETECTOR)}
        for name, digest in self.sha256.items():
            if not (file := self.folder / name).is_file() or sha256(file) != digest:
                raise InputError(
                    f"{file} is missing, or is not the file that {REPORT} describes: restore it, "
                    "or leave out cleaned."
                )

    def preprocessing(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The earlier run's preprocessing options. The detector is valid only under those."""
        used = {name: self.report["settings"].get(name, v) for name, v in _PREPROCESSING.items()}
        for name, unset in _PREPROCESSING.items():
            if _numbers(given[name]) not in (_numbers(unset), _numbers(used[name])):
                raise InputError(
                    f"{self.folder} was made with {name}={used[name]}, and this run has "
                    f"{name}={given[name]}: leave that option out."
                )
        return used

    def load_into(self, copy: nn.Module) -> Detector:
        """Give a copy of the suspect the cleaned weights, and return their detector."""
        if tensors_sha256(copy) != self.report["sha256"].get("suspect_tensors"):
            raise InputError(
                f"{self.folder} is the result for another model: give the suspect's weights as "
                "they were before that cleaning, or leave out cleaned."
            )
        load_weights(copy, self.weights)
        return Detector.load(self.folder / DETECTOR)


def _numbers(value: Any) -> list[float] | None:
    """One spelling for 32, [32] and (32, 32)."""
    if value is None:
        return None
    numbers = [round(float(each), 6) for each in (value if hasattr(value, "__len__") else [value])]
    return numbers[:1] if len(set(numbers)) == 1 else numbers
