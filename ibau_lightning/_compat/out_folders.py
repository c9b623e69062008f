"""Output folders of releases that kept no list of the files that they wrote."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ibau_lightning.data.pool import Pool
from ibau_lightning.files import sha256
from ibau_lightning.models.classifier import uncompiled
from ibau_lightning.weights.files import check_checkpoint

LAST_FORMAT_WITHOUT_A_LIST = 3
_MOST_BYTES_SEARCHED = 2**26


def files_of_earlier_release(folder: Path, report: Mapping[str, Any]) -> Iterator[Path]:
    """The files in `folder` that are recognisably results. `report` is its report.json, if any."""
    if _was_written_by_clean(checkpoint := folder / "last.ckpt"):
        yield checkpoint
    settings, hashes = report.get("settings"), report.get("sha256")
    if not (isinstance(settings, Mapping) and isinstance(hashes, Mapping) and "verdict" in report):
        return
    yield folder / "report.json"
    if (page := folder / "report.html").is_file():
        yield page
    if (weights := folder / "cleaned.pt").is_file() and hashes.get(weights.name) == sha256(weights):
        yield weights
    if settings.get("writes_model") is True:
        for file in filter(Path.is_file, folder.glob("model/*")):
            if file.name in hashes or file.name.startswith(("README", "LICENSE")):
                yield file


def is_checkpoint_of(network: nn.Module, images: Pool, path: Path) -> bool:
    """Whether an earlier release wrote this checkpoint in a run on these weights and images."""
    check_checkpoint(path)
    progress = torch.load(path, "cpu", weights_only=True)["state_dict"]["_extra_state"]
    now = uncompiled(network).state_dict()
    return progress["data_sha256"] == images.sha256() and all(
        name not in now or now[name].cpu().to(value.dtype).equal(value)
        for name, value in progress["original"].items()
    )


def _was_written_by_clean(checkpoint: Path) -> bool:
    """Only `clean` attached the callback `_Curves`, so a user's own fit does not name it."""
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            (name,) = (each for each in archive.namelist() if each.endswith("/data.pkl"))
            with archive.open(name) as pickled:
                return b"_Curves" in pickled.read(_MOST_BYTES_SEARCHED)
    except (OSError, ValueError, zipfile.BadZipFile):
        return False
