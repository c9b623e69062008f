"""The folder of one cleaning or audit: what may be overwritten, and what can be resumed."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from ibau_lightning.errors import InputError, require_format
from ibau_lightning.files import atomic_path, write_json, write_text

RUN_FORMAT = 2


class OutFolder:
    """Refuses, before any work, to put results where they would destroy something."""

    def __init__(
        self, path: str | Path, inputs: Iterable[Path] = (), overwrite: bool = False
    ) -> None:
        self.path = Path(path).expanduser()
        self.weights = self.path / "cleaned.pt"
        self.json = self.path / "report.json"
        self.page = self.path / "report.html"
        self.checkpoint = self.path / "last.ckpt"
        self._record = self.path / "run.json"
        self._overwrite = overwrite
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file: give a folder.")
        outputs = (self.weights, self.json, self.page, self.checkpoint, self._record)
        for given in (each for each in inputs if each.exists()):
            if any(output.exists() and output.samefile(given) for output in outputs):
                raise InputError(
                    f"The input {given} would be overwritten: give another out folder."
                )
            if self.path.resolve().is_relative_to(given.resolve()):
                raise InputError(
                    f"out={self.path} is inside the input {given}: give one outside it."
                )
        self._version, self._unfinished = self._unfinished_run()
        if any(output.exists() for output in outputs) and not (overwrite or self._unfinished):
            raise InputError(
                f"{self.path} holds an earlier result: give another folder, or --overwrite."
            )

    def require_no_cleaning(self) -> None:
        """An audit's report must not come to stand beside weights that it does not describe."""
        if self.weights.exists() or self.checkpoint.exists():
            raise InputError(f"{self.path} holds a cleaning: give the audit another folder.")

    def begin(self, identity: Mapping[str, Any], fits: Callable[[Path], bool]) -> Path | None:
        """Returns the checkpoint to resume from, if this same run was interrupted.

        Format 1 hashed defaults that have since changed, so there `fits` judges the checkpoint.
        """
        fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        if self._unfinished == fingerprint:
            return self.checkpoint if self.checkpoint.exists() else None
        if self._version == 1 and self.checkpoint.exists() and fits(self.checkpoint):
            write_json(self._record, {"format_version": RUN_FORMAT, "unfinished": fingerprint})
            return self.checkpoint
        precious = self.checkpoint.exists() or self.weights.exists()
        if self._unfinished and precious and not self._overwrite:
            raise InputError(
                f"{self.path} holds an unfinished run with other inputs or settings: repeat that "
                "command to resume it, give another folder, or --overwrite."
            )
        self.checkpoint.unlink(missing_ok=True)
        write_json(self._record, {"format_version": RUN_FORMAT, "unfinished": fingerprint})
        return None

    def write(self, report: Mapping[str, Any], page: str) -> None:
        write_text(self.page, page)
        write_json(self.json, report)
        self._record.unlink(missing_ok=True)

    def _unfinished_run(self) -> tuple[int | None, str | None]:
        try:
            record = json.loads(self._record.read_bytes())
            version, fingerprint = record["format_version"], record["unfinished"]
        except (OSError, ValueError, KeyError, TypeError):
            return None, None
        require_format(version, RUN_FORMAT, str(self._record))
        return version, fingerprint


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the temporary folder, which may be another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)
