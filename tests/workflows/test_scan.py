"""`scan` rates every image in its place, and `clean` and `audit` take untrusted images."""

import copy
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.trainer.connectors.signal_connector import _HandlersCompose
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

from ibau_lightning import IBAUModule, InputError, PoisonedDataModule, audit, clean, scan
from ibau_lightning.attacks import BadNets
from ibau_lightning.cli.main import main
from ibau_lightning.data import large_arrays, pool
from ibau_lightning.files import unescape_cell
from ibau_lightning.screening.detector import Detector
from tests.helpers import SHORT_DEFENCE, TinyNet, as_bytes, loader, same, save_folders, save_picture

QUIET = {"progress": False, "accelerator": "cpu"}
RATING = ("prediction", "corrected", "score", "flagged")


def table(out):
    with Path(out, "scan.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def flags(out):
    return torch.tensor([row["flagged"] == "True" for row in table(out)])


def ratings(rows):
    return torch.tensor([[json.loads(row[name].lower()) for name in RATING] for row in rows])


def assert_rated_alike(rows, expected):
    torch.testing.assert_close(ratings(rows), ratings(expected), atol=2e-3, rtol=0)


@pytest.fixture(scope="module")
def untrusted():
    """Digits under their true labels, and which of them carry the victim's trigger."""
    images, labels = next(PoisonedDataModule("digits").unpoisoned_set.batches(800))
    triggered = (torch.arange(len(labels)) % 8 == 0) & (labels != 8)
    images[triggered] = BadNets()(images[triggered])
    return as_bytes(images), labels, triggered


@pytest.fixture(scope="module")
def scanned(_trained_victim, untrusted, tmp_path_factory):
    """The folder of a real scan, which other tests reuse so that they need no fit."""
    out, network = tmp_path_factory.mktemp("scan") / "out", copy.deepcopy(_trained_victim)
    scan(network, data=loader(*untrusted[:2], shuffle=True), out=out, effort="quick", **QUIET)
    assert same(network.state_dict(), _trained_victim.state_dict())
    return out


@pytest.fixture
def rescan(victim, scanned):
    def rescan(data, out="out", **options):
        scan(victim, data=data, cleaned=scanned, out=out, **QUIET | options)
        return table(out)

    return rescan


def test_the_triggered_images_are_found_at_their_own_indices(scanned, untrusted):
    _, labels, triggered = untrusted
    rows, report = table(scanned), json.loads((scanned / "report.json").read_text())
    assert [*rows[0]][:7] == ["index", "filepath", "label", *RATING]
    assert [(int(row["index"]), int(row["label"])) for row in rows] == [*enumerate(labels.tolist())]
    flagged = flags(scanned)
    assert flagged[triggered].float().mean() > 0.85 and flagged[~triggered].float().mean() < 0.01
    assert report["suspected_targets"] == [8] and report["verdict"]["level"] == "danger"
    assert report["screening"]["flagged"] == flagged.sum() and rows[0]["format_version"] == "1"
    assert "data:image" in (scanned / "report.html").read_text(encoding="utf-8")
    assert not (scanned / "cleaned.pt").exists()


def test_an_earlier_result_costs_two_passes_an_image(victim, untrusted, scanned, rescan):
    passed = []
    victim.register_forward_pre_hook(lambda _, inputs: passed.append(len(inputs[0])))
    assert_rated_alike(rescan([untrusted[:2]]), table(scanned))
    assert 2 * 800 <= sum(passed) < 2 * 800 + 20


def test_duplicates_and_unreadable_files_keep_their_rows(untrusted, scanned, rescan):
    names = ["0.png", "=1+1.png", "gone.png", "0.png", "cut.png", 'é,"5.png']
    for index in (0, 1, 4, 5):
        save_picture(untrusted[0][index], Path(names[index]))
    Path("cut.png").write_bytes(Path("cut.png").read_bytes()[:60])
    with Path("labels.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("file", "label"), *zip(names, range(6), strict=True)])
    rows, expected = rescan("labels.csv"), table(scanned)
    assert [unescape_cell(row["filepath"]) for row in rows] == names
    assert rows[1]["filepath"].startswith("'") and [row["label"] for row in rows] == [*"012345"]
    assert [bool(row["error"]) for row in rows] == [False, False, True, False, True, False]
    assert_rated_alike([rows[i] for i in (0, 1, 3, 5)], [expected[i] for i in (0, 1, 0, 5)])
    assert json.loads(Path("out/report.json").read_text())["screening"]["unreadable"] == 2


def test_files_beyond_the_sample_are_rated_and_a_broken_one_stops_nothing(
    victim, untrusted, monkeypatch
):
    monkeypatch.setattr(pool, "MAX_IMAGES", 120)
    save_folders(*(each[:200] for each in untrusted[:2]), Path("d"))
    for label in range(10):
        Path(f"d/{label}/000.png").write_text("not an image")
    options = {"defense_args": SHORT_DEFENCE, **QUIET}
    report = scan(victim, data="d", out="out", **options)
    files = [file for file, _ in ImageFolder("d").samples]
    assert [row["filepath"] for row in table("out")] == files
    assert [report["screening"][key] for key in ("images", "held_out", "unreadable")] == [
        200,
        80,
        10,
    ]
    scan(victim, data=ImageFolder("d"), cleaned="out", out="dataset", **QUIET)
    listed = [
        [(row["filepath"], bool(row["error"])) for row in table(o)] for o in ("out", "dataset")
    ]
    assert listed[0] == listed[1]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_large_npz_is_read_in_parts(save, untrusted, scanned, rescan, monkeypatch):
    monkeypatch.setattr(large_arrays, "_LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr(large_arrays, "read_npz", None)
    values = np.asfortranarray(untrusted[0][:70].permute(0, 2, 3, 1).numpy().astype(">f4"))
    values[3, 0, 0] = np.nan
    save("d.npz", images=values)
    rows, expected = rescan("d.npz", images_per_pass=16), table(scanned)[:70]
    assert "NaN" in rows.pop(3)["error"] and expected.pop(3) and rows[0]["label"] == ""
    assert_rated_alike(rows, expected)


def test_an_interrupted_scan_goes_on_where_it_stopped(victim, untrusted, monkeypatch):
    data, calls, rate = [tuple(each[:200] for each in untrusted[:2])], [], Detector.rate
    options = {"defense_args": SHORT_DEFENCE, "images_per_pass": 32, **QUIET}
    scan(victim, data=data, out="unbroken", **options)

    def interrupted_once(self, *arguments):
        calls.append(len(arguments[-1]))
        if len(calls) == 4:
            assert not isinstance(signal.getsignal(signal.SIGTERM), _HandlersCompose)
            raise KeyboardInterrupt
        return rate(self, *arguments)

    monkeypatch.setattr(Detector, "rate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        scan(victim, data=data, out="out", **options)
    assert not Path("out/scan.csv").exists()
    with Path("out/.ibau/work/rows.jsonl").open("a") as file:
        file.write("[[96, 3, ")  # As a killed process would leave it.
    with pytest.raises(InputError, match="other inputs"):
        scan(victim, data=[untrusted[:2]], out="out", **options)
    monkeypatch.setattr(IBAUModule, "training_step", None)
    scan(victim, data=data, out="out", **options)
    assert calls == [32] * 7 + [8] and table("out") == table("unbroken")


def test_two_ranks_give_the_same_table_as_one(files, untrusted, scanned, rescan):
    images, labels = (each[:90] for each in untrusted[:2])
    np.savez("d.npz", images=images, labels=labels)
    options = [f"--{name}={value}" for name, value in (files | {"data": "d.npz"}).items()]
    options += [f"--cleaned={scanned}", "--images_per_pass=16", "--accelerator=cpu"]
    assert main(["scan", *options, "--out=one", "--fail_on=caution"]) == 4
    result = subprocess.run(
        [sys.executable, "-m", "ibau_lightning", "scan", *options, "--out=two", "--devices=2"],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0 and result.stdout.count("Report:") == 1, result.stderr
    assert table("two") == table("one") and len(table("one")) == 90
    unsized = DataLoader([*zip(images, labels, strict=True)], 7, shuffle=True, drop_last=True)
    assert rescan(unsized, devices=2, strategy="ddp_fork", images_per_pass=16) == table("one")


def test_an_earlier_result_must_be_whole_and_this_suspects(victim, untrusted, scanned):
    options = {"data": [untrusted[:2]], "out": "out", **QUIET}
    tampered = Path(shutil.copytree(scanned, "tampered"))
    torch.save(victim.state_dict(), tampered / "reference.pt")
    for model, more, message in [
        (TinyNet(), {"cleaned": scanned}, "for another model"),
        (victim, {"cleaned": tampered}, "is not the file that report.json describes"),
        (victim, {"cleaned": "gone"}, "not a finished result"),
        (victim, {"cleaned": scanned, "mean": [0.5], "std": [0.5]}, "was made with mean=None"),
        (victim, {"cleaned": scanned, "trusted": "t"}, "no effect"),
        (victim, {"cleaned": scanned, "data": iter([untrusted[:2]])}, "only once"),
        (victim, {"data": [untrusted[0][:50]]}, "a scan needs"),
        (victim, {"strategy": "fsdp"}, "give one of ddp"),
    ]:
        with pytest.raises(InputError, match=message):
            scan(model, **options | more)
        assert not Path("out").exists()


def test_clean_lists_its_images_and_scores_without_the_flagged_ones(victim, untrusted, monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 2)
    images, labels, triggered = (torch.cat([each, each[:9]]) for each in untrusted)
    suspect, data = copy.deepcopy(victim), loader(images, labels, shuffle=True)
    report = clean(victim, data=data, out="out", effort="quick", **QUIET)
    rows, flagged = table("out"), flags("out")
    assert [(int(row["index"]), int(row["label"])) for row in rows] == [*enumerate(labels.tolist())]
    assert flagged[triggered].float().mean() > 0.85 and flagged[~triggered].float().mean() < 0.01
    # A ninth of the images are triggered, and the suspect gets all of those wrong.
    assert report["before"]["acc"] == report["curves"][0]["acc"] > 0.95
    assert sum(report["held_out_images"]) + report["removal"]["images"] == 800 // 5
    assert report["suspected_targets"] == [8]
    scan(suspect, data=data, cleaned="out/cleaned.pt", out="again", **QUIET)
    assert_rated_alike(table("again"), rows)


def test_an_audit_screens_a_copy_and_takes_trusted_images(
    victim, untrusted, clean_bytes, monkeypatch
):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 2)
    before = copy.deepcopy(victim.requires_grad_(False).state_dict())
    options = {"data": [untrusted[:2]], "trusted": clean_bytes[0][:100], "effort": "quick", **QUIET}
    report = audit(victim, out="out", **options)
    assert same(victim.state_dict(), before) and report["settings"]["trusted_images"] == 100
    assert [each["target"] for each in report["screening"]["accusations"]] == [8]
    assert report["verdict"]["level"] == "danger" and report["before"]["acc"] > 0.95
    with pytest.raises(InputError, match="only by screening"):
        audit(victim, out="other", screen=False, **options)


def test_another_recipe_keeps_its_own_settings(files, monkeypatch):
    monkeypatch.setattr("ibau_lightning.workflows.clean.run", lambda job, out: job)
    job = clean(**files, out="out", recipe="released")
    expected = IBAUModule(TinyNet(), recipe="released", screen=False).settings
    assert job.module.settings == expected and not job.settings["screen"]
