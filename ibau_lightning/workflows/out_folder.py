"""The folder of one cleaning or audit: what may be overwritten, and what can be resumed."""

import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from ibau_lightning.errors import InputError, require_format
from ibau_lightning.files import atomic_path, write_json, write_text

RUN_FORMAT = 3
# A run may go on with less memory or on another device, where the checks round otherwise.
_MAY_CHANGE = ("images_per_pass", "start_warnings")


class OutFolder:
    """Refuses, before any work, to put results where they would destroy something.

    As a context, it sees that a run which is interrupted before `begin` leaves no earlier result to
    pass for its own. A run that is refused for bad input leaves that result alone.
    """

    def __init__(
        self, path: str | Path, inputs: Iterable[Path] = (), overwrite: bool = False
    ) -> None:
        self.path = Path(path).expanduser()
        self.weights = self.path / "cleaned.pt"
        self.model = self.path / "model"
        self.json = self.path / "report.json"
        self.page = self.path / "report.html"
        self.checkpoint = self.path / "last.ckpt"
        self._record = self.path / "run.json"
        self._overwrite = overwrite
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file: give a folder.")
        record, report = _stored(self._record), _stored(self.json)
        self._unfinished, self._version = record.get("unfinished"), record.get("format_version")
        if self._unfinished:
            require_format(self._version, RUN_FORMAT, str(self._record))
        # Any other folder of that name is the user's own.
        self._owns_model = any(map(_exports, (record, report.get("settings"))))
        outputs = [self.weights, self.json, self.page, self.checkpoint, self._record]
        outputs = [each for each in outputs + [self.model] * self._owns_model if each.exists()]
        for given in (each for each in inputs if each.exists()):
            if any(
                output.samefile(given) or given.resolve().is_relative_to(output.resolve())
                for output in outputs
            ):
                raise InputError(
                    f"The input {given} would be overwritten: give another out folder."
                )
            if self.path.resolve().is_relative_to(given.resolve()):
                raise InputError(
                    f"out={self.path} is inside the input {given}: give one outside it."
                )
        if outputs and not (overwrite or self._unfinished):
            raise InputError(
                f"{self.path} holds an earlier result: give another folder, or --overwrite."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, KeyboardInterrupt | SystemExit) and self._overwrite:
            self._clear()

    @property
    def begun_by_earlier_release(self) -> bool:
        return bool(self._unfinished) and self._version != RUN_FORMAT and self.checkpoint.exists()

    def require_no_cleaning(self) -> None:
        """An audit's report must not come to stand beside weights that it does not describe."""
        if self.weights.exists() or self.checkpoint.exists():
            raise InputError(f"{self.path} holds a cleaning: give the audit another folder.")

    def require_room_for_model(self) -> None:
        if self.model.exists() and not self._owns_model:
            raise InputError(
                f"{self.model} exists and is not a result of ibau, so it is never replaced: move "
                "it, or give another out folder."
            )

    def begin(
        self, identity: Mapping[str, Any], fits: Callable[[Path], bool] = lambda _: False
    ) -> Path | None:
        """Removes any earlier result. Returns the checkpoint, if this same run was interrupted.

        Earlier formats hashed defaults that have since changed, so there `fits` judges the
        checkpoint, and goes on doing so until the run ends.
        """
        settings = {k: v for k, v in identity["settings"].items() if k not in _MAY_CHANGE}
        fixed = json.dumps({**identity, "settings": settings}, sort_keys=True)
        fingerprint = hashlib.sha256(fixed.encode()).hexdigest()
        if self.begun_by_earlier_release and fits(self.checkpoint):
            warnings.warn(
                "Resuming the run that an earlier release began on these weights and images, with "
                f"the effort 'quick'. To start anew, delete {self.checkpoint}.",
                stacklevel=2,
            )
            self._clear()
            return self.checkpoint
        if self._unfinished != fingerprint:
            precious = self.checkpoint.exists() or self.weights.exists()
            if self._unfinished and precious and not self._overwrite:
                raise InputError(
                    f"{self.path} holds an unfinished run with other inputs or settings: repeat "
                    "that command to resume it, give another folder, or --overwrite."
                )
            self._unfinished = None
        self._clear()
        self._unfinished, self._version = fingerprint, RUN_FORMAT
        self._owns_model = _exports(settings)
        record = {"format_version": RUN_FORMAT, "unfinished": fingerprint}
        write_json(self._record, record | {"writes_model": self._owns_model})
        return self.checkpoint if self.checkpoint.exists() else None

    def write(self, report: Mapping[str, Any], page: str) -> None:
        write_text(self.page, page)
        write_json(self.json, report)
        self._record.unlink(missing_ok=True)

    def _clear(self) -> None:
        """The verdict goes first. An unfinished run keeps its checkpoint."""
        self._overwrite = False  # What comes after this is the run's own.
        finished = [] if self._unfinished else [self.checkpoint]
        for output in (self.json, self.page, self.weights, *finished):
            output.unlink(missing_ok=True)
        if self._owns_model and self.model.is_symlink():
            self.model.unlink()
        elif self._owns_model and self.model.exists():
            shutil.rmtree(self.model)


def _stored(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _exports(settings: object) -> bool:
    return isinstance(settings, Mapping) and settings.get("writes_model") is True


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the temporary folder, which may be another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)
