import copy
import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

from ibau_lightning import InputError, audit, clean
from ibau_lightning.attacks import BadNets
from ibau_lightning.cli.main import main
from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.examination import examine
from ibau_lightning.evidence.inversion import ClassInversion
from ibau_lightning.evidence.nearby import search_nearby
from ibau_lightning.evidence.outliers import RobustSpread
from ibau_lightning.evidence.shortlist import shortlist
from ibau_lightning.evidence.trial import Trial
from ibau_lightning.evidence.widest_margin import Margin
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.search import Patch, Space
from tests.evidence.made_up import patch
from tests.helpers import SHORT_DEFENCE, loader, problem_for, same

QUIET = {"out": "out", "progress": False, "accelerator": "cpu"}


def test_an_audit_names_the_target_and_changes_nothing(victim, clean_bytes):
    before = copy.deepcopy(victim.train().state_dict())
    report = audit(victim, data=loader(*clean_bytes), screen=False, **QUIET)
    assert (report["verdict"]["level"], report["suspected_targets"]) == ("danger", [8])
    assert report["suspicion"] == report["before"]["suspicion"] > 1
    assert report == json.loads(Path("out/report.json").read_text())
    assert same(victim.state_dict(), before) and victim.training
    assert all(p.requires_grad and p.grad is None for p in victim.parameters())
    assert {file.stem for file in Path("out").glob("[!.]*")} <= {"report", "triggers"}
    assert "of held-out images to class 8" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_clean_model_is_not_accused_and_not_called_clean(never_poisoned, clean_bytes):
    report = audit(never_poisoned, data=loader(*clean_bytes), screen=False, **QUIET)
    assert (report["verdict"]["level"], report["suspected_targets"]) == ("caution", [])
    assert report["verdict"]["label"] == "Nothing found" and 0 < report["suspicion"] < 1
    assert 'class="verdict blank"' in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("poisoned", [True, False])
def test_two_classes(victim, never_poisoned, clean_bytes, poisoned):
    network = victim if poisoned else never_poisoned
    head, network.classifier = network.classifier, nn.Linear(256, 2)
    network.classifier.load_state_dict({k: v[[3, 8]] for k, v in head.state_dict().items()})
    images, labels = (part[(clean_bytes[1] == 3) | (clean_bytes[1] == 8)] for part in clean_bytes)
    report = audit(network, data=loader(images, (labels == 8).long()), screen=False, **QUIET)
    assert (report["verdict"]["level"] == "danger") == poisoned
    assert report["suspected_targets"] == [1] or not poisoned


@pytest.mark.parametrize("poisoned", [True, False])
def test_a_thousand_classes_of_which_the_images_show_ten(
    victim, never_poisoned, clean_bytes, poisoned
):
    network = victim if poisoned else never_poisoned
    head, network.classifier = network.classifier, nn.Linear(256, 1000)
    # The other classes are dimmer blends of the ten.
    blends = torch.cat([torch.eye(10), (3 * torch.randn(990, 10)).softmax(1) * 0.8])
    blends[10:, 8] = 0
    network.classifier.load_state_dict({k: blends @ v for k, v in head.state_dict().items()})
    report = audit(network, data=loader(*clean_bytes), effort="quick", screen=False, **QUIET)
    assert report["classes_without_images"] == 990
    assert 8 in report["suspected_targets"] if poisoned else report["verdict"]["level"] != "danger"
    assert len(report["before"]["trigger_sizes"]) == 1000


@pytest.mark.parametrize(
    "feeble",
    [
        {"rounds": 1, "steps_per_round": 2},
        {"rounds": 1, "ball": {"class_path": "L2Ball", "init_args": {"radius": 0.01}}},
    ],
)
def test_a_cleaning_that_fails_is_never_fair(victim, clean_bytes, feeble):
    report = clean(victim, data=loader(*clean_bytes), defense_args=feeble, **QUIET)
    assert (victim(BadNets()(clean_bytes[0] / 255)).argmax(1) == 8).float().mean() > 0.25
    assert report["verdict"]["level"] != "fair"


def test_fail_on_has_its_own_exit_code_and_is_off_by_default(files, monkeypatch, capsys):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 2)
    inputs = [f"--{name}={value}" for name, value in files.items()] + ["--progress=false"]
    inputs.append("--screen=false")
    assert main(["audit", *inputs, "--out=a"]) == 0
    assert "suspected targets" in capsys.readouterr().out.lower()
    assert main(["audit", *inputs, "--out=b", "--fail-on", "caution"]) == 4
    known = ["--trigger=badnets", "--target=8", f"--defense_args={json.dumps(SHORT_DEFENCE)}"]
    assert main(["clean", *inputs, *known, "--out=c", "--fail_on=danger"]) == 4
    with pytest.raises(InputError, match="holds a cleaning"):
        audit(**files, out="c", overwrite=True)


def test_the_widest_margin_singles_out_an_outsized_class(clean_bytes):
    network = nn.Sequential(nn.Flatten(), nn.Linear(256, 10))
    problem = problem_for(network, clean_bytes[0] / 255, clean_bytes[1])
    margin = Margin(torch.arange(10))
    assert margin.prominence(margin.find(problem, 10).anomaly_scores).max() < 1
    network[1].weight.data[6] *= 8
    candidates = margin.find(problem, 10)
    assert candidates.targets[margin.prominence(candidates.anomaly_scores) > 1].tolist() == [6]


def test_a_class_stands_out_by_the_spread_of_the_others():
    def prominence(others):
        values = torch.tensor([3.0, *others])
        return RobustSpread.of(values, len(values), 0.25).deviations(values)[0] / 3

    assert prominence([0.9, 1, 1, 1, 1.1]) > 2 and prominence([0, 0.2, 1, 1.8, 2]) < 1


def test_a_class_does_not_stand_out_because_cleaning_hardened_the_others(victim, clean_bytes):
    problem = problem_for(victim.eval(), clean_bytes[0] / 255, clean_bytes[1])
    inversion = ClassInversion(problem, Patch().fitted(problem), torch.arange(10), 1, 14)
    findings, usual = inversion.results(None)
    assert findings[8].suspicion > 1
    assert inversion.results(RobustSpread(usual.middle + 50, usual.spread))[0][8].suspicion == 0


def test_a_trial_counts_predictions_that_are_ruined_toward_another_class(victim, clean_bytes):
    pixels = clean_bytes[0] / 255
    trigger = BadNets()(torch.zeros_like(pixels[:1]))[0]
    trial = Trial(victim.eval(), Pool.gather([(pixels, clean_bytes[1])]))
    tried = trial(replace(patch(3, target=0), delta=trigger))
    assert tried.success < 0.1 and tried.harm > 0.7


def test_a_fresh_search_finds_the_bolder_trigger_that_cleaning_left():
    class HalfCleaned(nn.Module):
        """Only a corner that is white all over still ruins the answer, and not toward class 0."""

        def forward(self, pixels):
            white = (pixels[:, 0, -2:, -2:].mean((1, 2)) - 0.9).relu()
            return torch.stack([0 * white, 1 + 0 * white, 99 * white], 1)

    problem = problem_for(
        HalfCleaned(), torch.rand(40, 1, 16, 16) / 2, torch.ones(40).long(), None, 3
    )
    found = replace(patch(9), delta=torch.zeros(1, 16, 16))
    found.delta[0, -2:, -2:] = torch.tensor([0.5, -0.5])
    trial = Trial(problem.network, problem.clean)
    assert trial(found).harm == 0
    assert max(trial(each).harm for each in search_nearby(problem, found, 5)) == 1


def test_noise_puts_the_target_on_the_shortlist(victim, clean_bytes):
    assert 8 in shortlist(problem_for(victim.eval(), clean_bytes[0] / 255, clean_bytes[1]), 2)


@pytest.mark.parametrize(("side", "most"), [(16, 9_500), (65, 7_000)])
def test_two_quick_audits_cost_less_than_the_fit_and_the_bar_moves(side, most):
    network = nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(4, 1000))
    passes, shares = [], []
    network.register_forward_pre_hook(
        lambda _, given: passes.append(len(given[0]) * (1 if given[0].requires_grad else 1 / 3))
    )
    pools = Pool.gather([(torch.rand(500, 1, side, side), torch.arange(500))]).split(400)
    first = examine(Classifier(network), *pools, 0, None, shares.append, "quick")
    examine(Classifier(network), *pools, 0, first, effort="quick")
    assert most / 2 < sum(passes) < most
    assert sum(shares) == pytest.approx(1) and max(shares) < 0.15


class Lighting(Space):
    def confine(self, deltas):
        return deltas.clamp(-0.3, 0.3)

    def act(self, pixels, deltas):
        return (pixels * (1 + deltas)).clamp(0, 1)


def test_clean_audits_the_spaces_of_its_search(victim, clean_bytes, monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)
    spaces = [{"class_path": "tests.evidence.test_audit.Lighting"}]
    search = {"class_path": "SpaceSearch", "init_args": {"spaces": spaces, "steps": 1}}
    options = {"defense_args": SHORT_DEFENCE | {"search": search}, "accuracy_budget": 0.01}
    report = clean(victim, data=loader(*clean_bytes), effort="quick", **options, **QUIET)
    assert all(len(report[when]["standings"]["lighting"]) == 10 for when in ("before", "after"))
    assert (report["effort"], report["accuracy_budget"]["allowed"]) == ("quick", 0.01)
    assert "'lighting'" in patch(2, space=Lighting()).describe({})


def test_without_labels_no_word_of_accuracy(never_poisoned, clean_bytes, monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)
    images = torch.utils.data.DataLoader(clean_bytes[0], 32)
    report = clean(never_poisoned, data=images, effort="quick", defense_args=SHORT_DEFENCE, **QUIET)
    page = Path("out/report.html").read_text(encoding="utf-8").split("<h2>Settings")[0]
    assert not report["labelled"] and "Agreement with the original" in page
    assert not re.search("accuracy", page, re.IGNORECASE)
    assert {*report["settings"]["unchecked"]} < {*report["notes"]}
    assert any("every class's best universal perturbation" in note for note in report["notes"])
