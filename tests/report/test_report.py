import json
import re
from dataclasses import replace
from itertools import product, starmap
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ibau_lightning.attacks import PatternTrigger
from ibau_lightning.evidence.verdict import judge, judge_audit, judge_scan
from ibau_lightning.report.content import audit_report, cleaning_report, scan_report
from ibau_lightning.report.page import render, render_scan
from ibau_lightning.report.table import summary_table
from ibau_lightning.report.triggers import save_triggers
from ibau_lightning.search import Faint, Imprint, Patch, Splice, Warp
from tests.evidence.made_up import PATCH, evidence, gone, patch, screened, summary_of

FIT = SimpleNamespace(outcome="completed", accuracy_budget=0.02, accuracy_spent=0.016)
FOUND, BLANK = evidence(patch(9)), evidence(patch(0.5))


def cleaning(before, after, names=None, options=None):
    """The report, the page, and the terminal's table as one string."""
    names = names or {}
    verdict = judge(before, after, "completed", names, 1000, FIT.accuracy_budget)
    report = audit_report(verdict, before, names, options or {}, {}, 0)
    report = cleaning_report(report, before, after, FIT, [])
    assert report == json.loads(json.dumps(report, allow_nan=False))
    table = "\n".join(" | ".join(row) for row in summary_table(report)[1])
    return report, render(report, before, after, names), table


RATES = st.sampled_from([0.0, 0.09, 0.12, 0.3, 0.6, 1.0])
CLASSES = st.sampled_from([0, 1, -1])
# Prominence, success, target and space. A prominence of 12 outranks the backdoor's own trigger.
KINDS = ([1.2, 0.9996, 1, 1.6, 12], [1.0, 0.6], [0, 1, -1], [PATCH, Faint(), Imprint(), Splice()])
FINDING = st.builds(patch, *map(st.sampled_from, KINDS))
FINDINGS = st.lists(FINDING, min_size=1, max_size=2)
TESTED = st.builds(patch, st.just(9), RATES, harm=RATES)
HELD_OUT = st.tuples(st.sampled_from([40, 12, 3, 0]), RATES)
# For each part of the evidence: what it is in a flawless removal, and what else it may be.
PARTS = {
    "trigger": (patch(9), FINDING),
    "found_before": ([], FINDINGS),
    "found_after": ([], FINDINGS),
    "replayed": (patch(9, 0.0), TESTED),
    "nearby": ([], st.lists(st.builds(patch, st.just(0), RATES, CLASSES, harm=RATES), min_size=1)),
    "known": ({}, st.fixed_dictionaries({"asr": RATES, "ra": RATES.map(lambda lost: 1 - lost)})),
    "wrong": (0, st.integers(1, 60)),
    "held_out": ({}, st.dictionaries(st.sampled_from([0, 1]), HELD_OUT, min_size=1)),
}


@st.composite
def cleanings(draw, varied):
    """A flawless removal in which one part varies, and perhaps a second.

    If all parts varied at once, one doubt would nearly always cover up for a forgotten one.
    """
    varied = {varied, *draw(st.lists(st.sampled_from([*PARTS]), max_size=1))}
    changes = {name: draw(other) for name, (_, other) in PARTS.items() if name in varied}
    return removal_with(changes, confirmed=draw(st.booleans()))


def removal_with(changes, confirmed):
    """The evidence before and after. If `confirmed`, triggered images show that class 0 is free."""
    part = {name: usual for name, (usual, _) in PARTS.items()} | changes
    first, second = (
        sorted([usual, *part[name]], key=lambda found: -found.suspicion)
        for usual, name in ((part["trigger"], "found_before"), (patch(0.5), "found_after"))
    )
    now = {"success": part["replayed"].success, "harm": part["replayed"].harm}
    before = evidence(*first, **{key: float(key == "asr") for key in part["known"]})
    after = evidence(
        *second,
        replayed=[replace(found, **now) for found in first],
        nearby=part["nearby"],
        wrong=range(part["wrong"]),
        **part["known"],
    )
    held_out = {target: (n, int(n * rate)) for target, (n, rate) in part["held_out"].items()}
    if confirmed:
        held_out = {0: (40, 0)} | held_out
    return screened(before, after, held_out) if held_out else (before, after)


def is_fair_and_shows_no_doubt(pair, with_page=True):
    """Whether the verdict is fair. If it is, this asserts that nothing beside it says otherwise."""
    if judge(*pair, "completed", {}, 1000, FIT.accuracy_budget).level != "fair":
        return False
    before, after = (each.as_json() for each in pair)
    assert before["evidence"] == "strong" and not before["suspected_untargeted"]
    # Without triggered images, only the removal of a sole backdoor can be checked.
    checked = pair[0].screened_targets or before["suspected_targets"][:1]
    assert before["suspected_targets"] == checked
    assert (after["evidence"], after["suspected_targets"]) == ("none", [])
    assert not after["suspected_untargeted"] and after.get("asr", 0) <= 0.1
    findings = [after, *after["tried"], *after["replayed"], *after["nearby"]]
    assert all(each["suspicion"] < 1 for each in findings)
    if with_page:
        report, page, table = cleaning(*pair)
        assert not report["removal"] or report["removal"]["status"] == "removed"
        assert report["suspected_targets"] and not re.search("Doubtful|Bad", table)
        # Only what was found before cleaning may be bad news.
        page = re.sub('id="before">.*?<h3>After', "", page, flags=re.DOTALL)
        assert not re.search('class="(card )?(doubtful|bad)"|Doubtful:|Bad:', page)
    return True


@pytest.mark.parametrize("part", ["trigger", "found_before", "found_after"])
def test_no_single_finding_is_overlooked_by_a_fair_verdict(part):
    """Every kind of finding is tried, since a random draw may miss the one that matters."""
    findings = [patch(*kind) for kind in product(*KINDS)]
    changes = [{part: found if part == "trigger" else [found]} for found in findings]
    pairs = starmap(removal_with, product(changes, (False, True)))
    assert {is_fair_and_shows_no_doubt(pair, with_page=False) for pair in pairs} == {False, True}


@pytest.mark.parametrize("varied", PARTS)
def test_fair_is_impossible_while_any_doubt_is_shown(varied):
    fair = []

    @settings(max_examples=40)
    @given(cleanings(varied))
    def check(pair):
        fair.append(is_fair_and_shows_no_doubt(pair))

    check()
    assert any(fair)


def test_a_doubt_shows_in_the_table_and_on_the_page():
    after = evidence(patch(1.2, target=-1), replayed=[patch(9, 0.3)])
    _, page, table = cleaning(FOUND, after)
    assert "Untargeted trigger | none | suspected | Doubtful" in table
    assert page.count('class="card doubtful"') == 2


def test_the_cost_has_one_figure():
    report, page, table = cleaning(FOUND, gone(wrong=range(23)))
    assert report["accuracy_budget"]["spent"] == report["cost"]["lost"] == 23 / 400
    assert "cost 5.8 ± 1.2 points" in page and "clearly over the budget" in page
    text = re.sub("<style.*</style>|<[^>]*>", "", page, flags=re.DOTALL)
    assert "1.6" not in text + table


def test_a_class_never_reads_as_a_count():
    assert "Suspected targets | class 0 | none" in cleaning(FOUND, gone())[2]
    assert "| class 0 (airplane) |" in cleaning(FOUND, gone(), {0: "airplane"})[2]


def test_a_class_that_was_never_accused_is_not_called_a_suspect():
    before = evidence(patch(9), patch(1.1, target=2))
    report, page, _ = cleaning(before, gone(replayed=[patch(9, 0), patch(1.1, 0, 2)]))
    (caption,) = (text for text in re.findall("<figcaption>.*", page) if "class 2" in text)
    assert report["suspected_targets"] == [0] and "suspect" not in caption


def test_a_suspects_text_stays_text():
    name = "<script>\x1b[2J\u202e$\\lamda${{ 7 * 7 }}`<i>`"
    pair = screened(FOUND, gone(), {0: (20, 0)})
    options = {name: name, "unchecked": [name]}
    report, page, table = cleaning(*pair, {0: name, 1: "x" * 10**5}, options)
    assert report["class_names"][0] == name and len(page) < 10**5
    for text in (page, table, *report["verdict"].values()):
        assert not re.search("[\x1b\u202e]", text)
    assert "&lt;script&gt;" in page and "{{ 7 * 7 }}" in page and not re.search("<script|<i>", page)


def test_screening_accuses_a_class_and_its_images_are_shown():
    report, page, table = cleaning(*screened(BLANK, BLANK, {1: (20, 1), 2: (20, 19)}))
    assert report["suspected_targets"] == report["before"]["suspected_targets"] == [1, 2]
    assert report["after"]["suspected_targets"] == [2]
    assert [each["status"] for each in report["removal"]["classes"]] == ["removed", "remains"]
    assert "class 2 | 20 of 20 | 19 of 20 | Bad" in table
    assert (page.count('alt="Flagged image"'), page.count('alt="Ordinary image"')) == (7, 12)


def test_finding_no_triggered_image_says_nothing_about_the_model():
    assert "says nothing about the model" in " ".join(
        cleaning(*screened(BLANK, BLANK, {}))[0]["notes"]
    )
    assert "were not screened" in " ".join(cleaning(BLANK, BLANK)[0]["notes"])


@pytest.mark.parametrize("held_out", [{}, {3: (20, 0)}])
def test_a_scans_report(held_out):
    summary = summary_of(held_out)
    summary.unreadable = 2
    report = scan_report(judge_scan(summary, {}), summary, {3: "cat"}, {}, {}, 0)
    assert report == json.loads(json.dumps(report)) and report["suspected_targets"] == [*held_out]
    page = render_scan(report, summary, {3: "cat"})
    assert "2 of the files could not be read" in page
    assert ("Suspected target: class 3 (cat)" in page) == bool(held_out)
    assert summary_table(report)[1][0][1] == ("20 of 420" if held_out else "0 of 400")


def test_an_accused_pattern_is_saved_as_a_trigger_and_a_warp_is_said_not_to_be():
    first, second = (replace(patch(p, space=Patch()), delta=torch.randn(1, 4, 4)) for p in (9, 8))
    found = evidence(first, second, patch(7, target=1, space=Warp()), patch(0.5, target=2))
    saved = save_triggers(found, Path("out"))
    assert [each["target"] for each in saved] == [0, 0, 1] and saved[2]["file"] is None
    assert len(list(Path("out/triggers").iterdir())) == 2
    pixels = torch.rand(5, 1, 4, 4)
    for finding, each in zip((first, second), saved, strict=False):
        triggered = PatternTrigger(Path("out", each["file"]))(pixels)
        assert triggered.equal(finding.space.act(pixels, finding.delta))
    notes = " ".join(audit_report(judge_audit(found, {}), found, {}, {}, {}, 0, saved)["notes"])
    assert f"--trigger OUT/{saved[0]['file']} --target 0" in notes and "warp for class 1" in notes
