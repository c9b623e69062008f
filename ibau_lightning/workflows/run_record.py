"""`run.json`: which run an output folder belongs to, and which of its files that run wrote."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ibau_lightning._compat.out_folders import LAST_FORMAT_WITHOUT_A_LIST, files_of_earlier_release
from ibau_lightning.errors import InputError, require_format
from ibau_lightning.files import sha256, write_json

# It also rises when a default changes that the fingerprint of a run covers.
RUN_FORMAT = 5
# Everything in this subfolder is ours. It holds the record once the run has finished.
PRIVATE = ".ibau"
_UNFINISHED, _FINISHED = "run.json", f"{PRIVATE}/written.json"


@dataclass
class RunRecord:
    """What is known about the latest run in `folder`.

    Attributes:
        unfinished: A hash of the run's inputs and settings, or None if no run is unfinished.
        files: For each file that the run wrote, the hashes that its content may have.
        version: The format in which the record was found.
        begun_in_format: The format in which the run began, which may be an earlier release's.
    """

    folder: Path
    unfinished: str | None = None
    files: dict[str, list[str]] = field(default_factory=dict)
    version: int = RUN_FORMAT
    begun_in_format: int = RUN_FORMAT

    @classmethod
    def read(cls, folder: Path) -> "RunRecord":
        running = (folder / _UNFINISHED).exists()
        path = folder / (_UNFINISHED if running else _FINISHED)
        stored = read_json_object(path)
        if running and not {"format_version", "unfinished"} <= stored.keys():
            raise not_ours(path)
        version = stored.get("format_version", LAST_FORMAT_WITHOUT_A_LIST)
        require_format(version, RUN_FORMAT, str(path))
        record = cls(folder, stored["unfinished"] if running else None, {}, version, version)
        if version > LAST_FORMAT_WITHOUT_A_LIST:
            record.files = dict(stored.get("files") or {})
            record.begun_in_format = stored.get("begun_in_format", version)
        else:
            for file in files_of_earlier_release(folder, read_json_object(folder / "report.json")):
                record.add(file, sha256(file))
        return record

    def add(self, file: Path, digest: str) -> None:
        """The previous content still counts, since the run may die before it replaces the file."""
        name = file.relative_to(self.folder).as_posix()
        self.files[name] = [*self.files.get(name, ())[-1:], digest]

    def owns(self, file: Path) -> bool:
        """Whether the run wrote `file`, and nobody has changed it since."""
        name = file.relative_to(self.folder)
        hashes = self.files.get(name.as_posix())
        # A link or a ".." could lead to a file outside the folder.
        inside = file.resolve() == self.folder.resolve() / name
        return bool(hashes and inside and file.is_file() and sha256(file) in hashes)

    def owned(self) -> Iterator[Path]:
        listed = (self.folder / name for name in self.files if not Path(name).anchor)
        return filter(self.owns, listed)

    def save(self) -> None:
        self.version = RUN_FORMAT
        content = {"unfinished": self.unfinished, "begun_in_format": self.begun_in_format}
        path = self.folder / _UNFINISHED
        write_json(path, {"format_version": RUN_FORMAT, **content, "files": self.files})

    def finish(self) -> None:
        (self.folder / _UNFINISHED).replace(self.folder / _FINISHED)
        self.unfinished = None


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} is not a result of ibau, or has been changed since, so it is never replaced: "
        "move it, or give another out folder."
    )


def read_json_object(path: Path) -> dict[str, Any]:
    """The content of a JSON file, or nothing if it is missing or is not a JSON object."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
