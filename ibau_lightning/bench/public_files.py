"""Other people's files that a benchmark needs, each known by its URL and its SHA-256."""

import re
import shutil
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

from ibau_lightning.bench.sheets import records
from ibau_lightning.errors import InputError, first_line
from ibau_lightning.files import atomic_path, existing_file, sha256

_COLUMNS = ("path", "sha256", "url")
_TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class PublicFile:
    path: Path
    sha256: str
    url: str

    def fetch(self) -> None:
        """Checks the file, and downloads it first if it is absent. Nothing is overwritten."""
        if self.path.exists():
            self._check(self.path, str(self.path), "move it away, and it will be fetched")
            return
        with atomic_path(self.path) as partial, partial.open("wb") as file:
            try:
                with urllib.request.urlopen(self.url, timeout=_TIMEOUT_SECONDS) as response:
                    shutil.copyfileobj(response, file)
            except (OSError, HTTPException, ValueError) as error:
                raise InputError(
                    f"{self.url} cannot be fetched ({first_line(error)}): check the network, or "
                    f"put the file at {self.path} yourself."
                ) from error
            file.close()
            self._check(partial, self.url, f"try again, or put the right file at {self.path}")

    def _check(self, path: Path, name: str, remedy: str) -> None:
        if (found := sha256(existing_file(path, "public file"))) != self.sha256:
            raise InputError(f"{name} has the SHA-256 {found}, not {self.sha256}: {remedy}.")


def read_public_files(table: Path) -> list[PublicFile]:
    """A CSV file's rows. Paths stay inside the current folder."""
    files = []
    for line, row in records(existing_file(table, "list of files"), "path"):
        path, digest, url = (row.get(column, "") for column in _COLUMNS)
        inside = path and not Path(path).anchor and ".." not in Path(path).parts
        if not (inside and re.fullmatch("[0-9a-fA-F]{64}", digest) and re.match("https?://", url)):
            raise InputError(
                f"{table}, line {line}, is not allowed: under the columns "
                f"{', '.join(_COLUMNS)}, give a path inside the current folder, 64 hexadecimal "
                "digits, and an http or https address."
            )
        files.append(PublicFile(Path(path), digest.lower(), url))
    return files
