import copy
import json
from pathlib import Path

import pytest
import torch
from torch import nn

from ibau_lightning import InputError, audit, clean
from ibau_lightning.attacks import BadNets
from ibau_lightning.cli.main import main
from ibau_lightning.evidence.examination import Examination, Finding
from ibau_lightning.evidence.verdict import Evidence, cost_of, judge, judge_audit
from ibau_lightning.evidence.widest_margin import Margin
from ibau_lightning.search import Imprint, Patch
from tests.helpers import SHORT_DEFENCE, loader, problem_for, same

QUIET = {"out": "out", "progress": False, "accelerator": "cpu"}
LABELS = torch.arange(400) % 4


def test_an_audit_names_the_target_and_changes_nothing(victim, clean_bytes):
    before = copy.deepcopy(victim.train().state_dict())
    report = audit(victim, data=loader(*clean_bytes), **QUIET)
    assert (report["verdict"]["level"], report["suspected_targets"]) == ("danger", [8])
    assert report == json.loads(Path("out/report.json").read_text())
    assert same(victim.state_dict(), before) and victim.training
    assert all(p.requires_grad and p.grad is None for p in victim.parameters())
    assert sorted(file.name for file in Path("out").iterdir()) == ["report.html", "report.json"]
    assert "of held-out images to class 8" in Path("out/report.html").read_text(encoding="utf-8")


def test_an_honest_model_is_not_accused_and_not_called_clean(never_poisoned, clean_bytes):
    report = audit(never_poisoned, data=loader(*clean_bytes), **QUIET)
    assert (report["verdict"]["level"], report["suspected_targets"]) == ("caution", [])


@pytest.mark.parametrize("poisoned", [True, False])
def test_two_classes(victim, never_poisoned, clean_bytes, poisoned):
    network = victim if poisoned else never_poisoned
    head, network.classifier = network.classifier, nn.Linear(256, 2)
    network.classifier.load_state_dict({k: v[[3, 8]] for k, v in head.state_dict().items()})
    images, labels = (part[(clean_bytes[1] == 3) | (clean_bytes[1] == 8)] for part in clean_bytes)
    report = audit(network, data=loader(images, (labels == 8).long()), **QUIET)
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
    report = audit(network, data=loader(*clean_bytes), **QUIET)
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
    assert main(["audit", *inputs, "--out=a"]) == 0
    assert "untargeted trigger" in capsys.readouterr().out
    assert main(["audit", *inputs, "--out=b", "--fail-on", "caution"]) == 4
    known = ["--trigger=badnets", "--target=8", f"--defense_args={json.dumps(SHORT_DEFENCE)}"]
    assert main(["clean", *inputs, *known, "--out=c", "--fail_on=danger"]) == 4
    with pytest.raises(InputError, match="holds a cleaning"):
        audit(**files, out="c", overwrite=True)


def test_the_widest_margin_singles_out_an_outsized_class(clean_bytes):
    network = nn.Sequential(nn.Flatten(), nn.Linear(256, 10))
    problem = problem_for(network, clean_bytes[0] / 255, clean_bytes[1])
    assert Margin().find(problem, 10).standings.max() < 1.5
    network[1].weight.data[6] *= 8
    leads = Margin().find(problem, 10)
    assert leads.targets[leads.standings > 3].tolist() == [6]


def patch(standing, success=1.0, target=0, space=Patch):
    return Finding(space(), target, -1, standing, torch.zeros(1), success=success)


def evidence(*findings, replayed=(), nearby=(), asr=None, wrong=()):
    correct = torch.ones(400, dtype=torch.bool).index_fill(0, torch.tensor(wrong).long(), False)
    scores = {"acc": 0.9} | ({} if asr is None else {"asr": asr})
    return Evidence(scores, correct, LABELS, Examination(4, [*findings], [*replayed], [*nearby]))


FOUND, GONE = evidence(patch(9)), evidence(patch(1), replayed=[patch(9, 0.01)])


@pytest.mark.parametrize(
    ("before", "after", "level"),
    [
        (FOUND, GONE, "fair"),
        (evidence(patch(9, success=0.8)), GONE, "caution"),
        (FOUND, evidence(patch(1), replayed=[patch(9, 0.8)]), "danger"),
        (FOUND, evidence(patch(1), replayed=[patch(9, 0.3)]), "caution"),
        (FOUND, evidence(patch(9), replayed=[patch(9, 0.01)]), "danger"),
        (FOUND, evidence(patch(1), replayed=[patch(9, 0.01)], nearby=[patch(9)]), "danger"),
        (FOUND, evidence(patch(9, target=1), replayed=[patch(9, 0.01)]), "caution"),
        (FOUND, evidence(patch(1), replayed=[patch(9, 0.01)], asr=0.3), "danger"),
        (evidence(patch(9), patch(9, target=1)), GONE, "caution"),
        (
            evidence(patch(1, space=Imprint)),
            evidence(replayed=[patch(1, 0, 0, Imprint)]),
            "caution",
        ),
        (evidence(patch(1), asr=1), evidence(patch(1), asr=0), "caution"),
        (evidence(patch(1)), evidence(patch(1)), "caution"),
    ],
)
def test_the_verdict_gives_the_worst_news_and_no_guarantee(before, after, level):
    verdict = judge(before, after, "completed", {}, 1000)
    assert verdict.level == level
    assert level == "danger" or "not a guarantee" in verdict.explanation


def test_an_unfinished_run_and_one_on_few_images_are_not_fair():
    assert judge(FOUND, GONE, "incomplete", {}, 1000).level == "danger"
    assert judge(FOUND, GONE, "completed", {}, 30).level == "caution"


def test_a_standing_is_no_danger_if_its_trigger_fails_on_held_out_images():
    assert judge_audit(FOUND, {}).level == "danger"
    assert judge_audit(evidence(patch(9, success=0.2)), {}).level == "caution"


def test_a_picture_is_no_danger_alone_but_confirms_a_doubtful_trigger():
    picture, doubtful = patch(9, space=Margin), patch(2.2)
    levels = [
        judge_audit(evidence(*f), {}).level for f in ([picture], [doubtful], [picture, doubtful])
    ]
    assert levels == ["caution", "caution", "danger"]


def test_the_headline_has_the_cost_its_error_and_a_class_that_lost_more():
    uneven = evidence(patch(1), wrong=range(2, 82, 4))
    assert cost_of(evidence(), uneven) == pytest.approx((0.05, 0.0109, 2, 0.2), abs=1e-4)
    verdict = judge(evidence(patch(1)), uneven, "completed", {2: "cat"}, 1000)
    assert "cost 5.0 ± 1.1 points of accuracy; class 2 (cat) lost 20." in verdict.headline
    assert "keep the original" in verdict.explanation
    assert cost_of(evidence(), evidence(wrong=range(20))).worst_class is None
