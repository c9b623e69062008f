"""What a Lightning user tries first: logs, hyper-parameters, checkpoints and configs."""

import csv
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from ibau_lightning import IBAUModule, InputError, PoisonedDataModule, VictimModule, models
from ibau_lightning.attacks import Attack, BadNets
from ibau_lightning.callbacks import BackdoorMetrics, ExportWeights, TriggerPictures
from ibau_lightning.callbacks.pictures import captioned_deltas
from ibau_lightning.cli.main import main
from ibau_lightning.intake.specs import Spec
from ibau_lightning.minimax import GradientAscent, PerturbedCrossEntropy
from ibau_lightning.search import Faint, Patch, SpaceSearch, Warp
from ibau_lightning.training.describing import flattened
from tests.helpers import SHORT_BASELINES, TinyNet, same, short_baseline, short_defence, trainer

CONFIGS = Path(__file__).parents[2] / "configs"
PAPERS = {"search": GradientAscent(steps=1), "loss": PerturbedCrossEntropy(batch_size=8)}


@pytest.fixture
def few():
    return PoisonedDataModule("digits", defender_size=60, scoring_size=40)


def rows_of(logger):
    rows = csv.DictReader((Path(logger.log_dir) / "metrics.csv").read_text().splitlines())
    return [{name: float(value) for name, value in row.items() if value} for row in rows]


def test_a_defences_losses_follow_log_every_n_steps_and_share_a_row_with_its_scores(victim, few):
    logger = CSVLogger("logs")
    runner = trainer(logger=logger, log_every_n_steps=2, callbacks=[BackdoorMetrics()])
    runner.fit(short_defence(victim, steps_per_round=5, **PAPERS), few)
    rows = rows_of(logger)
    assert [row["step"] for row in rows] == [0, 2, 4, 5, 6, 8, 10]
    assert [row["step"] for row in rows if "asr" in row] == [0, 5, 10]
    assert all("outer_loss" in row for row in rows[1:]) and "held_out_acc" in rows[3]
    second_round = (
        rows[4]["outer_loss"] + 2 * rows[5]["outer_loss"] + 2 * rows[6]["outer_loss"]
    ) / 5
    assert float(runner.callback_metrics["outer_loss"]) == pytest.approx(second_round, rel=1e-5)


def test_a_victims_loss_validation_and_scores_share_a_row(few):
    logger, limits = CSVLogger("logs"), {"max_epochs": 2, "limit_train_batches": 3}
    runner = trainer(logger=logger, callbacks=[BackdoorMetrics()], log_every_n_steps=3, **limits)
    runner.fit(VictimModule(TinyNet()), few)
    rows = rows_of(logger)
    assert [row["step"] for row in rows] == [0, 3, 6]
    assert all(row.keys() >= {"train_loss", "val_acc", "acc", "asr"} for row in rows[1:])


def test_the_settings_reach_hparams_yaml_and_tensorboard(victim, few):
    loggers = [TensorBoardLogger("board"), CSVLogger("table")]
    module = short_defence(victim, optimizer=partial(torch.optim.SGD, lr=0.003), **PAPERS)
    trainer(logger=loggers).fit(module, few)
    for logger in loggers:
        saved = yaml.safe_load((Path(logger.log_dir) / "hparams.yaml").read_text())
        wanted = {"optimizer": "SGD", "optimizer.lr": 0.003, "rounds": 2, "data.attack": "badnets"}
        assert saved.items() >= wanted.items()
    content = EventAccumulator(loggers[0].log_dir).Reload().PluginTagToContent("hparams")
    session = metadata.parse_session_start_info_plugin_data(
        content[metadata.SESSION_START_INFO_TAG]
    )
    assert session.hparams["optimizer.lr"].number_value == 0.003


@pytest.mark.parametrize("make", [partial(short_defence, **PAPERS), partial(short_baseline, "D3")])
def test_early_stopping_can_monitor_val_acc_on_our_datamodule(victim, few, make):
    stopper = EarlyStopping("val_acc", mode="max", min_delta=2, patience=1)
    runner = trainer(callbacks=[stopper])
    with pytest.warns(UserWarning, match="cut the run short"):
        runner.fit(make(victim, rounds=4), few)
    assert runner.current_epoch == 2 and 0 < stopper.best_score <= 1


def test_each_delta_is_shown_with_its_target_class(victim, digits):
    module = short_defence(victim, rounds=1, search=SpaceSearch([Warp(), Patch()], steps=12))
    logger = TensorBoardLogger("logs")
    trainer(logger=logger, callbacks=[TriggerPictures()]).fit(module, digits)
    captions = [*captioned_deltas(module)]
    assert captions[0] == "class 8" and {f"class {index}" for index in range(10)} <= {*captions}
    (sheet,) = EventAccumulator(logger.log_dir).Reload().Images("delta")
    assert sheet.width > 4 * 96 and sheet.height > 3 * 96


def saved(module, data, **limits):
    runner = trainer(**limits)
    runner.fit(module, data)
    runner.save_checkpoint("saved.ckpt")
    return "saved.ckpt"


@pytest.mark.parametrize(
    "make",
    [
        partial(models.SmallVGG, 10, 1, 16, dropout=False),
        partial(models.SmallResNet, 10, 1),
        partial(models.CifarResNet, 8, 10, 1, "fc"),
        partial(models.WideResNet, 10, 1, 10, 1),
    ],
)
def test_a_built_in_network_loads_from_its_checkpoint_alone(make, few):
    module = VictimModule(make(), mean=[0.3], std=[0.4], tuned=False)
    path = saved(module, few, max_steps=1, limit_val_batches=0)
    loaded, pixels = VictimModule.load_from_checkpoint(path).eval(), torch.rand(2, 1, 16, 16)
    assert repr(loaded.model) == repr(module.model) and loaded(pixels).equal(module(pixels))


def test_any_other_network_must_be_given_and_the_rest_is_restored(victim, few):
    module = short_defence(victim, effort="quick", search=SpaceSearch([Warp(), Faint(2)], steps=1))
    path = saved(module, few)
    with pytest.raises(InputError, match="path, model="):
        IBAUModule.load_from_checkpoint(path)
    loaded = IBAUModule.load_from_checkpoint(path, model=TinyNet())
    assert same(loaded.model.state_dict(), victim.state_dict()) and loaded.delta.equal(module.delta)
    assert loaded.settings == module.settings and loaded.outcome == "completed"


@pytest.mark.parametrize("name", SHORT_BASELINES)
def test_a_baselines_settings_hold_all_of_its_arguments(victim, name):
    module = short_baseline(name, victim)
    assert module.settings.items() >= (SHORT_BASELINES[name] | {"rounds": 2}).items()
    assert (
        module.settings.keys() == Spec(type(module), {}, "", {"model", "weights"}).settings.keys()
    )


def test_loading_never_imports_or_builds_what_a_file_names(few, monkeypatch):
    Path("planted.py").write_text("class Net: pass")
    monkeypatch.syspath_prepend(".")
    module = VictimModule(models.CifarResNet(8, 10, 1), tuned=False)
    checkpoint = torch.load(saved(module, few, max_steps=1, limit_val_batches=0), weights_only=True)

    def load(**changes):
        arguments = checkpoint["ibau_arguments"] | changes
        named = {"_instantiator": "planted.Net", "_class_path": "planted.Net", "weights": "x.pt"}
        torch.save(checkpoint | {"ibau_arguments": arguments, "hyper_parameters": named}, "x.ckpt")
        return VictimModule.load_from_checkpoint("x.ckpt")

    for path in ("planted.Net", "subprocess.Popen"):
        with pytest.warns(UserWarning, match="optimizer cannot be rebuilt"):
            load(optimizer={"class_path": path, "init_args": {}})
    for name, arguments in (
        ("planted.Net", {}),
        ("CifarResNet", {"depth": 6 * 10**8 + 2}),
        ("CifarResNet", {"depth": 8, "num_classes": 10**12}),
    ):
        with pytest.raises(InputError, match="path, model="):
            load(model={"name": name, "init_args": arguments})
    assert "planted" not in sys.modules


@pytest.mark.filterwarnings("error:ASR is measured")
def test_a_victim_records_its_attack_and_scoring_with_another_warns(few):
    export = ExportWeights("victim.pt")
    path = saved(VictimModule(TinyNet()), few, max_steps=1, callbacks=[export])

    def score(attack, weights=None, **options):
        data = PoisonedDataModule("digits", attack=attack, scoring_size=20)
        module = VictimModule(TinyNet(), weights=weights)
        trainer(callbacks=[BackdoorMetrics()]).test(module, data, verbose=False, **options)

    TinyNet().load_state_dict(torch.load("victim.pt", weights_only=True))
    for source in ({"weights": "victim.pt"}, {"weights": path}, {"ckpt_path": path}):
        score(Attack(BadNets(), 8), **source)
        with pytest.warns(UserWarning, match="with .Blend.* trained with .BadNets with target 8"):
            score("blend", **source)
    for other in (Attack(BadNets(), 2), Attack(BadNets(position=(0, 0)), 8)):
        with pytest.warns(UserWarning, match="ASR is measured"):
            score(other, "victim.pt")


def printed(capsys, config, *options):
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", str(CONFIGS / config), *options, "--print_config"])
    text = capsys.readouterr().out
    return flattened(yaml.safe_load(text)["model"]["init_args"])


def test_print_config_shows_the_recipe_and_changing_one_setting_changes_one(capsys):
    usual = printed(capsys, "ibau.yaml")
    assert usual.items() >= flattened(IBAUModule(TinyNet()).settings).items()
    changed = printed(capsys, "ibau.yaml", "--model.optimizer.lr=0.123")
    assert changed == usual | {"optimizer.lr": 0.123}
    assert printed(capsys, "ibau.yaml", "--model.optimizer", "Adam")["optimizer.lr"] == 0.001


@pytest.mark.parametrize(
    ("base", "change", "key"),
    [
        ({}, {"optimizer": {"init_args": {"lr": 7}}}, "optimizer.lr"),
        ({"recipe": "released"}, {"optimizer": {"lr": 7}}, "optimizer.lr"),
        ({"effort": "quick"}, {"loss": {"init_args": {"weight": 7}}}, "loss.weight"),
        (
            {"recipe": "algorithm1"},
            {
                "indirect": {
                    "class_path": "IndirectTerm",
                    "init_args": {"solver": {"iterations": 7}},
                }
            },
            "indirect.solver.iterations",
        ),
    ],
)
def test_in_a_dict_of_arguments_too_changing_one_setting_changes_one(base, change, key):
    built = Spec(IBAUModule, base | change, "test", skip={"model"}).build(TinyNet())
    assert flattened(built.settings) == flattened(IBAUModule(TinyNet(), **base).settings) | {key: 7}


@pytest.mark.parametrize("effort", ["quick", "standard"])
def test_a_smaller_batch_takes_the_number_of_perturbed_images_with_it(effort):
    loss = {"class_path": "AnchoredLoss", "init_args": {"batch_size": 8}}
    built = Spec(IBAUModule, {"effort": effort, "loss": loss}, "", skip={"model"}).build(TinyNet())
    assert 0 < flattened(built.settings)["loss.perturbed"] <= 8


def test_fit_ends_with_a_table_and_runs_with_the_recipes_other_values(files, capsys):
    options = ["--config", str(CONFIGS / "ibau_released.yaml"), "--model.weights=suspect.pt"]
    options += ["--model.model=tests.helpers.TinyNet", "--data.dataset=digits"]
    options += ["--model.search.steps=1", "--model.steps_per_round=1", "--trainer.accelerator=cpu"]
    assert main(["fit", *options]) == 0
    *table, last = capsys.readouterr().out.splitlines()[-9:]
    assert "before" in table[1] and "ASR" in table[4] and table[4].count("%") == 2
    assert last == "Outcome: completed."
    used = yaml.safe_load(next(Path("runs").rglob("hparams.yaml")).read_text())
    assert (used["search.steps"], used["search.step_size"], used["optimizer"]) == (1, 10, "Adam")
