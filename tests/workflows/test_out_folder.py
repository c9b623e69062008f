"""The output folder is true after any interruption, and loses nothing that is the user's."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from ibau_lightning import InputError
from ibau_lightning.files import sha256, write_json, write_text
from ibau_lightning.workflows.out_folder import CLEANING, MODEL, OutFolder

RELEASED = Path(__file__).parents[1] / "released"
RESULT = {"report.json", "report.html", "cleaned.pt", "last.ckpt", "model"}


def folder(**options):
    return OutFolder("out", **{"writes": [*CLEANING, MODEL]} | options)


def begin(out, suspect="first"):
    out.begin({"settings": {}, "sha256": suspect})


def unfinished(suspect="first", **options):
    with folder(**options) as out:
        begin(out, suspect)
        out.save_checkpoint({"of": suspect})


def finished(**options):
    with folder(**options) as out:
        begin(out)
        out.save_checkpoint({})
        write_text(out.weights, "weights")
        write_text(out.model / "config.json", "{}")
        out.publish({}, "page")


def visible():
    return {entry.name for entry in Path("out").glob("[!.]*")}


def test_one_run_at_a_time_has_the_folder():
    with folder() as out:
        begin(out)
        out.save_checkpoint({})
        with pytest.raises(InputError, match="Another run"), folder(overwrite=True):
            pass
        assert out.checkpoint.exists()
    finished()
    assert visible() == RESULT


def test_an_earlier_result_is_gone_from_the_start_but_returns_after_a_refusal():
    finished()
    with pytest.raises(InputError, match="bad data"), folder(overwrite=True):
        assert not visible()  # What SIGKILL would leave.
        raise InputError("bad data")
    assert visible() == RESULT
    with pytest.raises(KeyboardInterrupt), folder(overwrite=True):
        raise KeyboardInterrupt
    assert not visible()


def test_a_checkpoint_resumes_only_the_run_that_wrote_it():
    unfinished("first")
    shutil.copy("out/last.ckpt", "first.ckpt")
    with pytest.raises(InputError, match="other inputs"):
        unfinished("second")
    unfinished("second", overwrite=True)
    with folder() as out:
        begin(out, "second")
        assert torch.load(out.checkpoint) == {"of": "second"}
    shutil.copy("first.ckpt", "out/last.ckpt")
    with pytest.raises(InputError, match="never replaced"):
        unfinished("second")


@pytest.mark.parametrize("earlier", [lambda: None, unfinished, finished])
@pytest.mark.parametrize(
    "name", ["last.ckpt", "cleaned.pt", "report.json", "run.json", "model/mine.py"]
)
def test_a_users_file_is_never_replaced(earlier, name):
    earlier()
    write_text(Path("out", name), '{"mine": 1}')
    with pytest.raises(InputError, match="never replaced"):
        finished(overwrite=True)
    assert Path("out", name).read_text() == '{"mine": 1}'


def test_a_file_that_appears_during_the_run_is_kept():
    with pytest.raises(InputError, match="never replaced"), folder() as out:
        begin(out)
        write_text(out.model / "config.json", "{}")
        write_text(Path("out/model/config.json"), "mine")
        out.publish({}, "page")
    assert Path("out/model/config.json").read_text() == "mine" and "report.json" not in visible()


def test_a_record_cannot_claim_files_outside_the_folder():
    write_text(mine := Path("mine.txt").absolute(), "mine")
    files = {name: [sha256(mine)] for name in ("../mine.txt", str(mine), "link/mine.txt")}
    write_json(Path("out/run.json"), {"format_version": 4, "unfinished": "x", "files": files})
    Path("out/link").symlink_to(mine.parent)
    finished(overwrite=True)
    assert mine.exists()


def test_an_earlier_releases_result_is_recognised_by_its_content():
    report = json.loads((RELEASED / "report.json").read_text())
    write_text(weights := Path("out/cleaned.pt"), "old weights")
    write_json(Path("out/report.json"), report | {"sha256": {"cleaned.pt": sha256(weights)}})
    shutil.copy(RELEASED / "detector.ckpt", "out/last.ckpt")  # From `ibau fit`, so the user's.
    with pytest.raises(InputError, match=r"last\.ckpt is not a result"):
        finished(overwrite=True)
    shutil.copy(RELEASED / "interrupted/last.ckpt", "out/last.ckpt")
    with pytest.raises(InputError, match="earlier result"):
        finished()
    finished(overwrite=True)
    assert weights.read_text() == "weights"
