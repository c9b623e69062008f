"""Benchmarks in which the defender's images are contaminated."""

from pathlib import Path

import pytest
import torch
from sklearn.metrics import roc_auc_score

from ibau_lightning import InputError, PoisonedDataModule
from ibau_lightning.attacks import Attack, BadNets, HiddenTrigger, Sig
from ibau_lightning.attacks.attack import ALTERED, CLEAN
from ibau_lightning.baselines import FineTuning
from ibau_lightning.bench import runner
from ibau_lightning.bench.contamination import Defender, Sample, draw_sample, read_defender
from ibau_lightning.bench.detection import detection, detection_rates, named_targets
from ibau_lightning.bench.plan import read_plan
from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.data.pool import fair_order
from ibau_lightning.evidence.suspicion import suspicion_of
from ibau_lightning.screening.results import Accusation, Ratings
from tests.bench.test_bench import ONE_STEP, write_plan

SUSPECT = {"badnets": {"weights": "suspect.pt"}}
SQUARES = [BadNets(size=3, position=(0, 0)), BadNets(size=3, position=(13, 13))]


def two_triggers(**options):
    attacks = [Attack(SQUARES[0], 8, **options), Attack(SQUARES[1], 3, **options)]
    return PoisonedDataModule("digits", attack=attacks)


def wearing(trigger, images):
    pixels = images.load(torch.arange(len(images)))
    return (trigger(pixels) == pixels).flatten(1).all(1)


@pytest.mark.parametrize("labels", ["attacker", True, "none"])
def test_each_trigger_gets_its_share_of_the_images(labels):
    defender = read_defender({"size": 200, "contamination": 0.05, "labels": labels}, "defender")
    images, triggers, true = draw_sample(defender, two_triggers(), seed=0)
    expected = true.clone()
    for index, target in enumerate((8, 3)):
        marked = wearing(SQUARES[index], images)
        assert marked.sum() == 10 and torch.equal(marked, triggers == index)
        assert target not in true[marked]
        expected[marked] = target
    by_option = {"attacker": expected, True: true, "none": torch.full((200,), NO_LABEL)}
    assert torch.equal(images.labels, by_option[labels])


def test_wrong_labels_fall_on_clean_images():
    defender = Defender("train", 500, contamination=0.02, labels="true", wrong_labels=0.1)
    images, triggers, true = draw_sample(defender, two_triggers(), seed=0)
    assert (triggers[images.labels != true] == CLEAN).tolist() == [True] * 50


def test_the_victims_own_training_set_has_its_poisons_and_cover_images():
    data = two_triggers(ratio=0.1, covers=1)
    images, triggers, true = draw_sample(Defender("poisoned_train", 600), data, seed=0)
    marked = [wearing(square, images) for square in SQUARES]
    for index, target in enumerate((8, 3)):
        assert torch.equal(triggers == index, marked[index] & (images.labels != true))
        assert images.labels[triggers == index].unique().tolist() == [target]
    assert torch.equal(triggers == CLEAN, ~(marked[0] | marked[1])) and ALTERED in triggers


def test_no_sample_follows_the_order_in_which_the_images_were_poisoned():
    data = PoisonedDataModule("digits", attack="badnets", poison_ratio=0.1)
    triggered = draw_sample(Defender("poisoned_train", 100), data, seed=0).triggers == 0
    first = fair_order(len(data.train_set))[:100]
    relabelled = data.train_set.labels[first] != data.unpoisoned_set.labels[first]
    assert 0 < triggered.sum() < 25 and 0 < relabelled.sum() < 25


def test_hidden_poisons_are_known_although_they_show_no_trigger(never_poisoned):
    attack = HiddenTrigger(poisons=4, steps=1)
    data = PoisonedDataModule("digits", attack=attack, surrogate=never_poisoned)
    sample = draw_sample(Defender("poisoned_train"), data, seed=0)
    assert sample.true_labels[sample.triggers == 0].tolist() == [8] * 4


def test_nothing_but_the_trigger_reveals_a_triggered_image():
    data = PoisonedDataModule("digits", attack=Attack(Sig(), 0))
    first, again, other = (draw_sample(Defender(contamination=0.2), data, s) for s in (0, 0, 1))
    assert set(vars(first.images)) == {"images", "labels"}
    assert first.images.images.dtype == torch.uint8
    assert 0.3 < (first.triggers[: len(first.triggers) // 2] == 0).sum() / 72 < 0.7
    assert torch.equal(first.images.images, again.images.images)
    assert not torch.equal(first.triggers, other.triggers)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"contamination": 5}, "fraction"),
        ({"contamination": 0.6}, "can be changed"),
        ({"contamination": 0.0001}, "asks for 0"),
        ({"size": 5000}, "exceeds the 359"),
        ({"source": "traffic"}, "source"),
        ({"rate": 0.1}, "rate"),
        ({"source": None}, "source has no value"),
        ({"labels": "none", "wrong_labels": 0.1}, "no effect"),
    ],
)
def test_an_impossible_defender_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        draw_sample(read_defender(settings, "defender"), two_triggers(), seed=0)


def test_a_defence_overrides_the_victims_defender_which_overrides_the_configs(files):
    write_plan(
        defender={"size": 100, "contamination": 0.1, "labels": "none"},
        attacks={"badnets": {"weights": "suspect.pt", "defender": {"contamination": 0.2}}},
        defenses={"finetune": {}, "nad": {"defender": {"contamination": 0.3}}},
    )
    assert list(read_plan("plan.yaml", Path("out")).defenders.values()) == [
        Defender(size=100, contamination=rate, labels="none") for rate in (0.2, 0.3)
    ]


def test_the_rates_count_working_triggers_and_show_the_worst():
    # 200 clean images; 4 of trigger 0; 3 of trigger 1, of which the last fails; and a cover image.
    triggers = torch.tensor([CLEAN] * 200 + [0] * 4 + [1] * 3 + [ALTERED])
    prediction = torch.tensor([0] * 200 + [8] * 4 + [3, 3, 0, 8])
    score = torch.cat([torch.arange(200.0), torch.tensor([300, 300, 198, 197, 300, 300, 0, 300])])
    flagged = score > 198.5
    sample = Sample(None, triggers, torch.zeros_like(triggers))
    ratings = Ratings(prediction, prediction, score, flagged, flagged)
    assert detection_rates(ratings, sample, two_triggers().attacks, 10) == {
        "working_triggered_images": 6,
        "false_alarm_rate": 0.005,
        "detection_rate": 0.75,
        "detection_rate_worst": 0.5,
        "detection_rate_0": 0.5,
        "detection_rate_1": 1,
        "detection_at_1pct": 0.875,
        "detection_at_1pct_worst": 0.75,
        "detection_at_1pct_0": 0.75,
        "detection_at_1pct_1": 1,
        "auroc": pytest.approx(roc_auc_score(triggers[:206] >= 0, score[:206]), abs=1e-6),
    }


def test_accusations_are_compared_with_every_target():
    row = named_targets([8, 1], two_triggers().attacks, 10)
    assert row["classes_accused"] == "1 8"
    assert (row["targets"], row["targets_accused"], row["others_accused"]) == (2, 1, 1)
    everyone = named_targets([1], [Attack(BadNets(), "next")], 10)
    rows = [{"attack": a, "defense": "d"} | each for a, each in (("a", row), ("b", everyone))]
    assert detection(rows).splitlines()[-1].endswith("| 2 of 12 | 1 |")


class _FlagsWhatChanged:
    accusations = (Accusation(8, 0, 1.0),)

    def rate(self, original, cleaned, pixels):
        before, after = original(pixels), cleaned(pixels)
        marked = (BadNets()(pixels) == pixels).flatten(1).all(1)
        score = (before - after).abs().sum(1) * marked
        return Ratings(before.argmax(1), after.argmax(1), score, score > 0, marked)


def test_a_defence_gets_only_the_sample_and_its_detector_is_scored(files, monkeypatch):
    monkeypatch.setattr(runner, "write_plots", lambda *_: None)
    monkeypatch.setattr(FineTuning, "detector", _FlagsWhatChanged(), raising=False)
    seen, setup = [], FineTuning.setup

    def look(module, stage):
        seen.append(module.trainer.datamodule)
        setup(module, stage)

    monkeypatch.setattr(FineTuning, "setup", look)
    rows = []
    for rate in (0.1, 0.2):
        defender = {"size": 100, "contamination": rate, "labels": "none"}
        write_plan(seeds=[0], attacks=SUSPECT, defenses=ONE_STEP, defender=defender)
        rows += runner.bench("plan.yaml", "out")
    assert seen == [None, None] and [row["triggered_images"] for row in rows] == [10, 20]
    row = rows[1]
    assert (row["detection_rate"], row["false_alarm_rate"], row["auroc"]) == (1, 0, 1)
    assert "| 1.000 | 1 of 1 | 0 |" in Path("out/results.md").read_text(encoding="utf-8")


def test_a_verdict_uses_screening_and_triggered_images_that_the_fit_never_had(files, monkeypatch):
    monkeypatch.setattr(runner, "write_plots", lambda *_: None)
    monkeypatch.setattr(FineTuning, "detector", _FlagsWhatChanged(), raising=False)
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)
    monkeypatch.setattr("ibau_lightning.evidence.record.suspicion_of", lambda _: suspicion_of([]))
    defender = {"contamination": 0.3}
    write_plan(seeds=[0], attacks=SUSPECT, defenses=ONE_STEP, defender=defender, audit=True)
    (row,) = runner.bench("plan.yaml", "out")
    assert row["target_named"] and row["audit"]["after"]["suspected_targets"] == [8]
    assert (row["verdict_before"], row["verdict"]) == ("danger", "danger")
