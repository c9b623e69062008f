import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import TensorDataset

from ibau_lightning import (
    BackdoorMayRemainWarning,
    IBAUModule,
    InputError,
    PoisonedDataModule,
    VictimModule,
)
from ibau_lightning.attacks import Attack, BadNets, Blend
from ibau_lightning.callbacks import (
    BackdoorMetrics,
    ExportWeights,
    FeatureEmbedding,
    TriggerPictures,
)
from ibau_lightning.metrics import AttackSuccessRate, CleanAccuracy, RobustAccuracy
from tests.helpers import loader, same, short_defence, trainer


def test_the_metrics_on_a_worked_example():
    labels, predicted = torch.tensor([0, 0, 1, 2, 3]), torch.tensor([0, 0, 0, 2, 2])
    targets = torch.zeros(5, dtype=torch.long)
    assert CleanAccuracy()(torch.eye(4)[predicted], labels) == pytest.approx(3 / 5)
    assert AttackSuccessRate()(predicted, labels, targets) == pytest.approx(1 / 3)
    assert AttackSuccessRate(paper_form=True)(predicted, labels, targets) == pytest.approx(3 / 5)
    assert RobustAccuracy()(predicted, labels, targets) == pytest.approx(1 / 3)
    assert AttackSuccessRate()(predicted[:2], labels[:2], targets[:2]).isnan()


def test_scores_equal_a_direct_count_for_each_of_several_attacks(victim):
    attacks = [Attack(BadNets(), 8), Attack(Blend(), "next")]
    data = PoisonedDataModule("digits", attack=attacks)
    (scores,) = trainer(callbacks=[BackdoorMetrics()]).test(VictimModule(victim), data)
    images, labels = next(data.scoring_set.batches(1000))
    patched, blended = (victim(attack.trigger(images)).argmax(1) for attack in attacks)
    rates = [
        float(hits.float().mean())
        for hits in ((patched == 8)[labels != 8], blended == (labels + 1) % 10)
    ]
    assert scores["acc"] == pytest.approx(
        (victim(images).argmax(1) == labels).float().mean().item(), abs=1e-6
    )
    assert [scores[key] for key in ("asr_0", "asr_1", "asr")] == pytest.approx(
        [*rates, sum(rates) / 2], abs=1e-6
    )


def test_tensorboard_and_the_progress_bar_show_the_run(victim, digits):
    logger = TensorBoardLogger("logs")
    runner = trainer(logger=logger, callbacks=[BackdoorMetrics(), TriggerPictures()])
    runner.fit(short_defence(victim), digits)
    events = EventAccumulator(logger.log_dir).Reload()
    for name in ("accuracy/acc", "attack/asr", "attack/asr_paper", "attack/ra"):
        assert [event.step for event in events.Scalars(name)] == [0, 2, 4]
    norms = ["norms/delta_norm", "norms/direct_norm", "norms/indirect_norm"]
    for name in ("losses/inner_loss", "losses/outer_loss", *norms):
        assert [event.step for event in events.Scalars(name)] == [2, 4]
    assert set(events.Tags()["images"]) == {"delta", "triggered_images"}
    assert runner.progress_bar_metrics["asr"] == pytest.approx(
        events.Scalars("attack/asr")[-1].value
    )


def test_checkpoints_and_early_stopping_can_monitor_the_scores(victim, digits):
    scores, saver = BackdoorMetrics(), ModelCheckpoint("saved", monitor="asr")
    stopper = EarlyStopping("asr", min_delta=2, patience=1)
    runner = trainer(callbacks=[scores, saver, stopper], enable_checkpointing=True)
    with pytest.warns(BackdoorMayRemainWarning):
        runner.fit(short_defence(victim, rounds=5), digits)
    assert runner.current_epoch == 2
    assert saver.best_model_score == pytest.approx(min(row["asr"] for row in scores.history[1:]))


def test_scoring_does_not_change_the_result(victim, clean_bytes):

    results = []
    for callbacks in ([], [BackdoorMetrics(TensorDataset(*clean_bytes), "badnets")]):
        module = short_defence(copy.deepcopy(victim))
        torch.manual_seed(0)
        trainer(callbacks=callbacks).fit(module, loader(*clean_bytes))
        results.append(module.model.state_dict())
    assert same(*results)


def test_a_trigger_that_never_worked_is_not_taken_for_success(victim):
    with pytest.warns(UserWarning, match="proves nothing"):
        trainer(callbacks=[BackdoorMetrics()]).fit(
            short_defence(victim), PoisonedDataModule("digits", target=2)
        )


def test_missing_scoring_images_and_an_existing_export_are_refused_at_once(
    victim, clean_bytes, tmp_path
):
    (tmp_path / "kept.pt").write_text("earlier")
    for callback, message in (
        (BackdoorMetrics(), "no scoring images"),
        (ExportWeights("kept.pt"), "exists"),
    ):
        with pytest.raises(InputError, match=message):
            trainer(callbacks=[callback]).fit(short_defence(victim), loader(*clean_bytes))
    assert (tmp_path / "kept.pt").read_text() == "earlier"


def test_the_embedding_shows_triggered_images_return_to_their_classes(victim, digits):
    embedding, logger = FeatureEmbedding(images=60), TensorBoardLogger("logs")
    module = IBAUModule(victim, rounds=1, steps_per_round=40)
    trainer(callbacks=[embedding], logger=logger).fit(module, digits)
    folder, distances = Path(logger.log_dir), {}
    for tag in ("before", "after"):
        clean, triggered = np.split(np.loadtxt(folder / "00040" / tag / "tensors.tsv"), 2)
        distances[tag] = np.linalg.norm(clean - triggered)
    assert distances["after"] < distances["before"]
    kinds = (folder / "00040/after/metadata.tsv").read_text().split()[3::2]
    assert kinds == ["clean"] * 60 + ["triggered"] * 60
    assert [axes.get_title() for axes in embedding.figure.axes] == ["before", "after"]
    assert (folder / "tsne.png").exists()
    assert "tsne" in EventAccumulator(logger.log_dir).Reload().Tags()["images"]


def test_the_embedding_needs_an_attack(victim):
    with pytest.raises(InputError, match="no trigger to show"):
        trainer(callbacks=[FeatureEmbedding()]).fit(
            short_defence(victim), PoisonedDataModule("digits", attack=None)
        )
