"""The output folder of a run: who may use it, what may be replaced, and what can be resumed."""

import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import torch
from filelock import FileLock, Timeout
from lightning.pytorch.plugins import TorchCheckpointIO

from ibau_lightning.errors import InputError
from ibau_lightning.files import atomic_path, sha256, write_json, write_text
from ibau_lightning.workflows.run_record import PRIVATE, RUN_FORMAT, RunRecord, not_ours

REPORT, PAGE, WEIGHTS, MODEL = "report.json", "report.html", "cleaned.pt", "model"
CHECKPOINT, TRIGGERS = "last.ckpt", "triggers"
TABLE, DETECTOR = "scan.csv", "screening.safetensors"
# A scan's cleaned copy has another name than a cleaning's result, because nothing has audited it.
REFERENCE = "reference.pt"
CLEANING = (WEIGHTS, CHECKPOINT, TRIGGERS, TABLE, DETECTOR)
# A run may go on with less memory or on another device, where the checks round otherwise.
_MAY_CHANGE = ("images_per_pass", "start_warnings")


class OutFolder:
    """A context in which one run has `path` to itself.

    Entering refuses, before any work, a folder that is in use or where results would destroy
    something. With `overwrite`, an earlier result is set aside at once, so that it cannot pass for
    the result of a run that was killed. It comes back if the run fails before `begin`.

    Args:
        path: The folder.
        inputs: Files and folders that the run reads.
        overwrite: Whether an earlier result may be replaced.
        writes: The files and subfolders that the run may write beside the report.

    Attributes:
        staging: Where the run writes its results. `publish` moves them into `path`.
        work: Where the run keeps what it needs to resume. It is removed when the run ends.
    """

    def __init__(
        self,
        path: str | Path,
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        writes: Collection[str] = CLEANING,
    ) -> None:
        self.path = Path(path).expanduser()
        self.checkpoint = self.path / CHECKPOINT
        self.staging, self.work, self._set_aside = (
            self.path / PRIVATE / name for name in ("staging", "work", "replaced")
        )
        self.weights, self.model = self.staging / WEIGHTS, self.staging / MODEL
        self._inputs = [each for each in inputs if each.exists()]
        self._overwrite, self._writes = overwrite, (REPORT, PAGE, *writes)

    def __enter__(self) -> Self:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file: give a folder.")
        for given in self._inputs:
            if self.path.resolve().is_relative_to(given.resolve()):
                raise InputError(
                    f"out={self.path} is inside the input {given}: give one outside it."
                )
        with ExitStack() as stack:
            stack.enter_context(locked(self.path))
            self._record = RunRecord.read(self.path)
            earlier = [*self._record.owned()]
            self._require_room(earlier)
            _remove(self.staging, self._set_aside)
            stack.push(self._leave)
            for file in sorted(earlier, key=lambda file: file.name != REPORT):
                if not (self._record.unfinished and file == self.checkpoint):
                    _move(file, self.path, self._set_aside)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._stack.__exit__(kind, error, traceback)

    @property
    def begun_in_format(self) -> int:
        """The format of `run.json` in which the run that could be resumed here began."""
        resumable = self._record.unfinished and self.checkpoint.exists()
        return self._record.begun_in_format if resumable else RUN_FORMAT

    def holds(self, identity: Mapping[str, Any], fits: Callable[[Path], bool]) -> bool:
        """Whether the unfinished run in the folder is this same run.

        Args:
            identity: The run's `settings`, and hashes of its inputs.
            fits: Whether a checkpoint of an earlier release belongs to this run. The hash in that
                release's record covers defaults that have since changed, so it cannot tell.
        """
        record = self._record
        if record.version == RUN_FORMAT or not record.unfinished:
            return record.unfinished == _fingerprint(identity)
        return record.owns(self.checkpoint) and fits(self.checkpoint)

    def begin(
        self, identity: Mapping[str, Any], fits: Callable[[Path], bool] = lambda _: False
    ) -> None:
        """Give up any earlier result. The checkpoint and `work` stay only if `holds` is true."""
        fingerprint, record = _fingerprint(identity), self._record
        has_checkpoint = bool(record.unfinished) and record.owns(self.checkpoint)
        if CHECKPOINT in self._writes and not has_checkpoint:
            self._require_ours(CHECKPOINT)  # A file that has appeared must not be resumed.
        if record.version < RUN_FORMAT and self.holds(identity, fits):
            warnings.warn(
                "Resuming the run that an earlier release began on these weights and images. To "
                f"start anew, delete {self.checkpoint}.",
                stacklevel=2,
            )
            record.unfinished = fingerprint
        if record.unfinished != fingerprint:
            has_progress = has_checkpoint or any(self.work.glob("*"))
            if record.unfinished and has_progress and not self._overwrite:
                raise InputError(
                    f"{self.path} holds an unfinished run with other inputs or settings: repeat "
                    "that command to resume it, give another folder, or --overwrite."
                )
            # Removed before the record changes hands, so that the new run can never resume them.
            _remove(self.work, *[self.checkpoint] * has_checkpoint)
            self._record = RunRecord(self.path, fingerprint)
        _remove(self._set_aside)
        self._record.save()
        for folder in (self.staging, self.work):
            folder.mkdir(exist_ok=True)

    def publish(self, report: Mapping[str, Any], page: str) -> None:
        """Move the staged results into the folder, the report last, and mark the run finished."""
        write_text(self.staging / PAGE, page)
        write_json(self.staging / REPORT, report)
        for entry in self.staging.iterdir():  # A file may have appeared during the run.
            self._require_ours(entry.name)
        self._commit(sorted(_files(self.staging), key=lambda file: file == self.staging / REPORT))
        self._record.finish()
        _remove(self.work)

    def save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The record lists its hash, which ties it to this run's inputs and settings."""
        self._require_ours(CHECKPOINT)
        _save(checkpoint, self.staging / CHECKPOINT)
        self._commit([self.staging / CHECKPOINT])

    def _commit(self, staged: list[Path]) -> None:
        for file in staged:
            self._record.add(self.path / file.relative_to(self.staging), sha256(file))
        self._record.save()
        for file in staged:
            _move(file, self.staging, self.path)

    def _require_room(self, earlier: list[Path]) -> None:
        for given in self._inputs:
            outputs = [*earlier, *(self.path / name for name in self._writes)]
            if any(_overlap(output, given) for output in outputs if output.exists()):
                raise InputError(
                    f"The input {given} would be overwritten: give another out folder."
                )
        # A report must not come to stand beside weights that it does not describe.
        if WEIGHTS not in self._writes and (
            (self.path / WEIGHTS).exists() or self.checkpoint in earlier
        ):
            raise InputError(f"{self.path} holds a cleaning: give this command another folder.")
        for name in self._writes:
            self._require_ours(name, earlier)
        if earlier and not (self._overwrite or self._record.unfinished):
            raise InputError(
                f"{self.path} holds an earlier result: give another folder, or --overwrite."
            )

    def _require_ours(self, name: str, known: Collection[Path] = ()) -> None:
        entry = self.path / name
        files = _files(entry)
        if (entry.exists() or entry.is_symlink()) and not files:
            raise not_ours(entry)
        for file in files:
            if file not in known and not self._record.owns(file):
                raise not_ours(file)

    def _leave(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):  # Not an interruption. After `begin`, nothing is aside.
            for file in sorted(_files(self._set_aside), key=lambda file: file.name == REPORT):
                _move(file, self._set_aside, self.path)
        _remove(self.staging, self._set_aside)
        with suppress(OSError):
            self.work.rmdir()


class Checkpoints(TorchCheckpointIO):
    """Writes checkpoints whole or not at all. Lightning's own writer goes through another disk."""

    def __init__(self, folder: OutFolder) -> None:
        self._folder = folder

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if Path(path).resolve() == self._folder.checkpoint.resolve():
            self._folder.save_checkpoint(checkpoint)
        else:
            _save(checkpoint, Path(path))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock if the process dies. Folders that stay empty are removed."""
    file = folder / PRIVATE / "lock"
    made = [file.parent, *(each for each in file.parent.parents if not each.exists())]
    file.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}: wait for it to end, or give another out folder."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # While it is held, or it might be the next run's.
            file.unlink()
        lock.release()
        with suppress(OSError):
            for each in made:
                each.rmdir()


def _fingerprint(identity: Mapping[str, Any]) -> str:
    settings = {k: v for k, v in identity["settings"].items() if k not in _MAY_CHANGE}
    fixed = json.dumps({**identity, "settings": settings}, sort_keys=True)
    return hashlib.sha256(fixed.encode()).hexdigest()


def _save(checkpoint: dict[str, Any], path: Path) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save(checkpoint, file)


def _overlap(output: Path, given: Path) -> bool:
    first, second = output.resolve(), given.resolve()
    return output.samefile(given) or first.is_relative_to(second) or second.is_relative_to(first)


def _files(entry: Path) -> list[Path]:
    """`entry` if it is a file, or the files under it."""
    return [each for each in (entry, *entry.rglob("*")) if each.is_file()]


def _move(file: Path, source: Path, destination: Path) -> None:
    """Move `file` to the same place under `destination`, and remove the subfolders it empties."""
    name = file.relative_to(source)
    (destination / name).parent.mkdir(parents=True, exist_ok=True)
    file.replace(destination / name)
    with suppress(OSError):
        for parent in name.parents[:-1]:
            (source / parent).rmdir()


def _remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
