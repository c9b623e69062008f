import copy
import errno
import json
import os
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
import torch
from torch.utils.data import TensorDataset

from ibau_lightning import (
    BackdoorMayRemainWarning,
    IBAUModule,
    InputError,
    clean,
)
from ibau_lightning.attacks import BadNets
from ibau_lightning.cli.main import main
from ibau_lightning.evidence import examination
from ibau_lightning.files import atomic_path
from tests.helpers import SHORT_DEFENCE, TinyNet, as_bytes, loader, same, save_folders

QUICK = {"out": "out", "defense_args": SHORT_DEFENCE, "progress": False, "accelerator": "cpu"}


@pytest.fixture
def short_scan(monkeypatch):
    monkeypatch.setattr(examination, "_STEPS", 2)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_backdoor_is_named_and_removed_without_its_trigger(files, clean_bytes, digits):
    names = [f"<script>alert({digit})</script> & é" for digit in range(10)]
    folder = save_folders(*clean_bytes, Path("pictures"))
    report = clean(**files | {"data": folder}, out="out", classes=names, progress=False)

    assert report == json.loads(Path("out/report.json").read_text())
    assert (report["format_version"], report["suspected_targets"]) == (1, [8])
    # On so small a network, bold paint in the trigger's place can still mislead.
    assert report["verdict"]["label"] in ("Backdoor removed", "Removal unconfirmed")
    assert "points of accuracy" in report["verdict"]["headline"]
    assert 8 not in report["after"]["suspected_targets"] and "asr" not in report["after"]
    network = TinyNet().eval()
    network.load_state_dict(torch.load("out/cleaned.pt", weights_only=True))
    images, labels = next(digits.scoring_set.batches(1000))
    answers = network(BadNets()(images[labels != 8])).argmax(1)
    assert (answers == 8).float().mean() < 0.05
    assert (answers == labels[labels != 8]).float().mean() > 0.85

    page = Page("out/report.html")
    assert "script" not in page.tags and names[8] in page.text
    assert len(page.links) >= 5 and all(link.startswith("data:image/png") for link in page.links)
    assert "not a guarantee" in page.text and report["sha256"]["weights"] in page.text
    assert list(Path("out/logs").rglob("events.*"))


def test_a_known_trigger_adds_asr_and_ra_but_does_not_reach_the_defence(
    files, clean_bytes, short_scan
):
    images, labels = clean_bytes
    others, name_of = labels != 8, "abcdefghij".__getitem__
    triggered = as_bytes(BadNets()(images / 255))
    save_folders(triggered[others][:50], labels[others][:50], Path("triggered"), name_of)
    files["data"] = save_folders(images, labels, Path("pictures"), name_of)
    clean(**files, **QUICK)
    for name, known in (
        ("file", {"trigger": "badnets"}),
        ("folder", {"triggered_data": "triggered"}),
    ):
        report = clean(**files, **QUICK | {"out": name}, **known, target=8)
        assert (
            report["before"]["asr"] > 0.9
            and report["before"]["ra"] < 0.1
            and "ra" in report["after"]
        )
        assert Path(name, "cleaned.pt").read_bytes() == Path("out/cleaned.pt").read_bytes()


def test_a_network_and_a_loader_give_what_their_files_give(files, victim, clean_bytes, short_scan):
    clean(**files, **QUICK)
    clean(victim, data=loader(*clean_bytes, shuffle=True), **QUICK | {"out": "python"})
    assert same(victim.state_dict(), torch.load("out/cleaned.pt"))


KILLED_RUN = """
import json, os, signal, sys
from ibau_lightning import IBAUModule, clean
from ibau_lightning.cli.main import main
from ibau_lightning.evidence import examination

examination._STEPS = 2
step = IBAUModule.training_step

def fatal(self, batch, batch_idx):
    if self.global_step == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    step(self, batch, batch_idx)

IBAUModule.training_step = fatal
clean(**json.loads(sys.argv[1]))
"""


def test_a_killed_run_resumes_to_the_same_weights(files, short_scan, monkeypatch):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_RUN, json.dumps(files | QUICK)], env=environment
    )
    assert killed.returncode == -signal.SIGKILL and not Path("out/cleaned.pt").exists()
    assert torch.load("out/last.ckpt", weights_only=True)["global_step"] == 2
    with pytest.raises(InputError, match="unfinished run with other inputs"):
        clean(**files, **QUICK, seed=1)

    unbroken = clean(**files, **QUICK | {"out": "unbroken"})
    # Step 0 must not run again.
    monkeypatch.setattr("ibau_lightning.optim.WhitenedMomentum.calibrate", None)
    resumed = clean(**files, **QUICK)
    assert resumed | {"seconds": 0} == unbroken | {"seconds": 0}
    assert same(torch.load("out/cleaned.pt"), torch.load("unbroken/cleaned.pt"))


def test_results_and_inputs_are_not_overwritten(files, short_scan):
    first = clean(**files, **QUICK)
    with pytest.raises(InputError, match=r"earlier result.*overwrite"):
        clean(**files, **QUICK, seed=1)
    with pytest.raises(InputError, match="would be overwritten"):
        clean(**files | {"weights": "out/cleaned.pt"}, **QUICK, overwrite=True)
    assert json.loads(Path("out/report.json").read_text()) == first
    second = clean(**files, **QUICK, seed=1, overwrite=True)
    assert second["sha256"]["cleaned.pt"] != first["sha256"]["cleaned.pt"]


def interrupt(*args, **options):
    raise KeyboardInterrupt


def test_the_same_call_resumes_after_ctrl_c(victim, clean_bytes, short_scan, monkeypatch):
    class Augmented(TensorDataset):
        def __getitem__(self, index):
            image, label = super().__getitem__(index)
            return image / 300 + torch.rand(()) / 100, label

    steps, step = [], IBAUModule.training_step

    def interrupted_once(self, *batch):
        steps.append(self.global_step)
        (interrupt if steps == [0, 1, 2, 3] else step)(self, *batch)

    monkeypatch.setattr(IBAUModule, "training_step", interrupted_once)
    before, data = copy.deepcopy(victim.state_dict()), Augmented(*(x[:60] for x in clean_bytes))
    with pytest.raises(KeyboardInterrupt):
        clean(victim, data=data, **QUICK)
    assert same(victim.state_dict(), before)
    report = clean(victim, data=data, **QUICK, images_per_pass=16)
    assert steps == [0, 1, 2, 3, 2, 3] and report["outcome"] == "completed"


def test_a_full_disk_is_named(files, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="disk is full"):
        clean(**files, **QUICK)
    assert not Path("out").exists()


def test_the_effort_and_the_budget_reach_the_defence(files, monkeypatch):
    monkeypatch.setattr("ibau_lightning.workflows.clean.run", lambda job, out: job)
    job = clean(**files, out="out", effort="quick", accuracy_budget=0.005)
    assert (job.effort, job.module.effort, job.module.accuracy_budget) == ("quick", "quick", 0.005)
    assert clean(**files, out="out", defense_args={"effort": "thorough"}).effort == "thorough"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "result") as partial:
        partial.write_text("ha")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result", "old")]


def test_a_collapse_is_the_verdict(files, short_scan):
    optimizer = {"class_path": "torch.optim.Adam", "init_args": {"lr": 30}}
    with pytest.warns(BackdoorMayRemainWarning):
        report = clean(
            **files, **QUICK | {"defense_args": SHORT_DEFENCE | {"optimizer": optimizer}}
        )
    assert report["outcome"] == "stopped_by_guard" and "may remain" in Page("out/report.html").text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": [0.9], "std": [0.01]}, "starting accuracy is only"),
        ({"mean": [0.5] * 3, "std": [0.5] * 3}, "3 channels, but the images have 1"),
        ({"image_size": 40}, "cannot take images of 1×40×40"),
        ({"image_size": 10**6}, "image_size"),
        ({"effort": "fast"}, "quick, standard, thorough"),
        ({"accuracy_budget": 2}, "accuracy_budget=2"),
        ({"images_per_pass": 0}, "images_per_pass=0"),
        ({"classes": []}, "class list is empty"),
        ({"classes": "a,b,c"}, "3 names"),
        ({"trigger": "badnets"}, "needs both a target"),
        ({"trigger": "badnets", "target": 10}, "target=10 is out of range"),
        ({"trigger": "gone.png", "target": 1}, "does not exist"),
        ({"data": "gone"}, "does not exist"),
        ({"data": "."}, "inside the input"),
        ({"weights": None}, "give its weights"),
        ({"defense_args": {"round": 3}}, "defense_args.*round"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(files, options, message):
    with pytest.raises(InputError, match=message):
        clean(**files | QUICK | options)
    assert not Path("out").exists()


def test_audit_takes_spaces_by_their_class_paths(files, monkeypatch):
    given = []

    def gather(*args, spaces, effort):
        given.extend([effort, *(type(space).__name__ for space in spaces)])
        raise InputError("Far enough.")

    monkeypatch.setattr("ibau_lightning.workflows.audit.gather_evidence", gather)
    options = [f"--{name}={value}" for name, value in files.items()]
    spaces = '--spaces=[{"class_path": "tests.evidence.test_audit.Lighting"}]'
    assert main(["audit", *options, "--out=out", "--effort=quick", "--screen=no", spaces]) == 2
    assert given == ["quick", "Lighting"]
