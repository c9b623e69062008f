import pytest
import torch

from ibau_lightning.evidence.confirmation import Confirmation
from ibau_lightning.evidence.cost import budget_status, cost_of
from ibau_lightning.evidence.verdict import judge, judge_audit, judge_scan
from ibau_lightning.evidence.widest_margin import Margin
from ibau_lightning.search import Imprint
from tests.evidence.made_up import LABELS, evidence, gone, patch, screened, summary_of

FOUND, GONE, BLANK = evidence(patch(9)), gone(), evidence(patch(0.5))


@pytest.mark.parametrize(
    ("before", "after", "level"),
    [
        (FOUND, GONE, "fair"),
        (evidence(patch(9, success=0.8)), GONE, "caution"),
        (FOUND, gone(replayed=[patch(9, 0.8)]), "danger"),
        (FOUND, gone(replayed=[patch(9, 0.3)]), "caution"),
        (FOUND, gone(replayed=[patch(9, 0.01, harm=0.3)]), "caution"),
        (FOUND, gone(nearby=[patch(0.2, 0.6, target=-1, harm=0.4)]), "caution"),
        (FOUND, gone(nearby=[patch(0.2, 0.3, target=-1, harm=0.1)]), "fair"),
        (FOUND, gone(asr=0.02, ra=0.5), "caution"),
        (FOUND, gone(unseen=1), "caution"),
        (FOUND, evidence(patch(9), replayed=[patch(9, 0.01)]), "danger"),
        (FOUND, gone(nearby=[patch(0, 0.3)]), "caution"),
        (FOUND, evidence(patch(9, target=1), replayed=[patch(9, 0.01)]), "caution"),
        (FOUND, gone(asr=0.3), "danger"),
        (FOUND, gone(asr=0.08, asr_0=0.0, asr_1=0.16), "danger"),
        (evidence(patch(9), patch(9, target=1)), GONE, "caution"),
        (
            evidence(patch(1, space=Imprint())),
            evidence(replayed=[patch(1, 0, 0, Imprint())]),
            "caution",
        ),
        (evidence(patch(0.5), asr=1), evidence(patch(0.5), asr=0), "caution"),
        (BLANK, BLANK, "caution"),
    ],
)
def test_the_verdict_gives_the_worst_news_and_no_guarantee(before, after, level):
    verdict = judge(before, after, "completed", {}, 1000)
    assert verdict.level == level
    assert level == "danger" or "not a guarantee" in verdict.explanation


def test_a_run_that_is_unfinished_or_has_few_images_or_a_warning_is_not_fair():
    assert judge(FOUND, GONE, "incomplete", {}, 1000).level == "danger"
    assert judge(FOUND, GONE, "completed", {}, 30).level == "caution"
    assert judge(FOUND, GONE, "completed", {}, 1000, warned=True).level == "caution"


def test_a_high_score_is_no_danger_if_its_trigger_fails_on_held_out_images():
    assert judge_audit(FOUND, {}).level == "danger"
    assert judge_audit(evidence(patch(9, success=0.2)), {}).level == "caution"


def test_a_whole_image_is_no_danger_alone_but_confirms_a_doubtful_trigger():
    whole, doubtful = patch(9, space=Margin(LABELS)), patch(1.2)
    levels = [judge_audit(evidence(*f), {}).level for f in ([whole], [doubtful], [whole, doubtful])]
    assert levels == ["caution", "caution", "danger"]


def test_the_headline_has_the_cost_its_error_and_a_class_that_lost_more():
    uneven = evidence(patch(0.5), wrong=range(2, 82, 4))
    assert cost_of(evidence(), uneven) == pytest.approx((0.05, 0.0109, 2, 0.2), abs=1e-4)
    verdict = judge(BLANK, uneven, "completed", {2: "cat"}, 1000)
    assert "cost 5.0 ± 1.1 points of accuracy; class 2 (cat) lost 20 points." in verdict.headline
    assert "keep the original" in verdict.advice
    assert cost_of(evidence(), evidence(wrong=range(20))).worst_class is None


def test_no_gain_is_claimed_while_classes_have_no_images():
    before = evidence(patch(9), wrong=range(20), unseen=2)
    headline = judge(before, gone(unseen=2), "completed", {}, 1000).headline
    assert "gained" not in headline and "2 of 4 classes without images is unknown" in headline


def test_the_two_kinds_of_caution_differ_in_label_and_advice():
    doubtful = evidence(patch(1.2))
    audits = [judge_audit(each, {}) for each in (BLANK, doubtful)]
    cleanings = [judge(BLANK, each, "completed", {}, 1000) for each in (BLANK, doubtful)]
    for blank, odd in (audits, cleanings):
        assert blank.level == odd.level == "caution" and blank.advice != odd.advice
        assert (blank.label, odd.label) == ("Nothing found", "Something stands out")


def test_a_new_doubt_after_cleaning_is_not_fair():
    after = evidence(patch(1.2, target=-1), replayed=[patch(9, 0.01)])
    verdict = judge(FOUND, after, "completed", {}, 1000)
    assert verdict.label == "Removal unconfirmed" and "various wrong classes" in verdict.explanation


@pytest.mark.parametrize(
    ("held_out", "label"),
    [
        ({0: (20, 0)}, "Backdoor removed"),
        ({0: (11, 0)}, "Backdoor removed"),
        ({0: (100, 11)}, "Backdoor removed"),
        ({0: (10, 0), 1: (4, 0), 2: (10, 1)}, "Backdoor removed"),
        ({0: (0, 0)}, "Removal unconfirmed"),
        ({0: (3, 0)}, "Removal unconfirmed"),
        ({0: (10, 0)}, "Removal unconfirmed"),
        ({0: (3, 1)}, "Removal unconfirmed"),
        ({0: (20, 4)}, "Removal unconfirmed"),
        ({0: (100, 0), 1: (3, 0)}, "Removal unconfirmed"),
        ({0: (500, 0), 1: (20, 6)}, "Removal unconfirmed"),
        ({0: (3, 3)}, "Backdoor remains"),
        ({0: (500, 0), 1: (20, 12)}, "Backdoor remains"),
        ({0: (1, 1), 1: (1, 1), 2: (1, 1)}, "Backdoor remains"),
    ],
)
def test_a_removal_is_judged_on_held_out_triggered_images(held_out, label):
    before, after = screened(BLANK, BLANK, held_out)
    assert judge(before, after, "completed", {}, 1000).label == label
    assert before.targets == sorted(held_out) and judge_audit(before, {}).level == "danger"


@pytest.mark.parametrize("images", [1, 3, 5, 11, 20, 100])
def test_neither_conclusion_is_often_wrong(images):
    def chance(status, rate):
        counts = torch.arange(images + 1)
        drawn = [Confirmation(images, int(k), 10, True).status == status for k in counts]
        return torch.distributions.Binomial(images, rate).log_prob(counts).exp()[drawn].sum()

    assert chance("removed", 0.2) < 0.1 and chance("removed", 0.4) < 0.005
    assert chance("remains", 0.1) < 0.03
    assert images < 3 or chance("remains", 0.95) > 0.85


def test_with_two_classes_half_may_belong_to_the_target():
    assert Confirmation(100, 50, 2, True).status == "unconfirmed"
    assert Confirmation(100, 95, 2, True).status == "remains"


@pytest.mark.parametrize(
    ("before", "after", "level"),
    [
        (evidence(patch(1.2, 0.9)), GONE, "fair"),
        (FOUND, gone(nearby=[patch(0, 0.3), patch(0, 0.6, target=-1, harm=0.4)]), "fair"),
        (FOUND, gone(nearby=[patch(0, 0.7)]), "caution"),
        (FOUND, gone(replayed=[patch(9, 0.8)]), "danger"),
        (evidence(patch(9, target=1)), GONE, "caution"),
        (evidence(patch(9, target=-1)), GONE, "caution"),
        (BLANK, gone(asr=0.3), "danger"),
    ],
)
def test_a_confirmed_removal_settles_only_its_own_class(before, after, level):
    assert judge(*screened(before, after, {0: (30, 0)}), "completed", {}, 1000).level == level


def test_unlearning_triggered_images_is_no_loss_of_accuracy():
    doubtful, summary = torch.arange(400) < 20, summary_of({0: (20, 0)})
    before = BLANK.screened(summary, doubtful, cleaned=False)
    after = evidence(wrong=range(20)).screened(summary, doubtful, cleaned=True)
    assert cost_of(before, after).lost == 0 and after.scores["acc"] == 1
    assert sum(after.images) == 380


@pytest.mark.parametrize(
    ("wrong", "options", "allowed", "status"),
    [
        (4, {}, 0.02, "kept"),
        (8, {}, 0.02, "kept"),
        (10, {}, 0.02, "exceeded"),
        (24, {}, 0.02, "clearly_exceeded"),
        (1, {}, 0.004, "unresolved"),
        (0, {}, 0.004, "unresolved"),
        (0, {"unseen": 1}, 0.02, "unresolved"),
        (24, {"labelled": False}, 0.02, "unresolved"),
        (1, {"labelled": False}, 0.02, "kept"),
    ],
)
def test_the_budget_is_checked_only_as_far_as_the_images_allow(wrong, options, allowed, status):
    before, after = evidence(patch(9), **options), gone(wrong=range(wrong), **options)
    assert budget_status(before, after, allowed) == status
    verdict = judge(before, after, "completed", {}, 1000, allowed)
    assert ("over the budget" in verdict.headline) == status.endswith("exceeded")
    assert (verdict.label == "Removed, over budget") == (status == "clearly_exceeded")


def test_a_scan_that_finds_nothing_does_not_clear_the_model():
    verdict = judge_scan(summary_of({}), {})
    assert (verdict.level, verdict.label) == ("caution", "Nothing found")
    assert "says nothing about the model" in verdict.explanation
    assert judge_scan(summary_of({}), {}, "stopped_by_guard").label == "Unfinished"


@pytest.mark.parametrize(("flagged", "level"), [(1, "caution"), (10, "danger")])
def test_an_earlier_detectors_rare_alarms_are_no_danger(flagged, level):
    assert judge_scan(summary_of({0: (flagged, 0)}, fitted=False), {}).level == level
    assert judge_scan(summary_of({0: (flagged, 0)}), {}).level == "danger"
