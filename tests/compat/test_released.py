"""The two promises, against `released/`: small files and a list of calls made with each release."""

import csv
import importlib
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import pytest
import torch

from ibau_lightning import IBAUModule, InputError, PoisonedDataModule, baselines, clean
from ibau_lightning._compat.checkpoints import upgrade_from_format_1
from ibau_lightning.attacks import Attack, HiddenTrigger, Smooth, WaNet
from ibau_lightning.cli.main import main
from ibau_lightning.modules.ibau import bank_of
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.search import Patch, SpaceSearch, Warp
from tests.helpers import SHORT_DEFENCE, TinyNet, trainer

RELEASED = Path(__file__).parents[1] / "released"
INPUTS = {"model": "tests.helpers.TinyNet", "weights": "suspect.pt", "progress": False}


@pytest.fixture(autouse=True)
def _released_files(_seeded_in_a_scratch_folder, monkeypatch):
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)


@pytest.mark.parametrize("names", ["interface.json", "interface_2.json", "interface_3.json"])
def test_every_name_imports_from_where_it_did_and_takes_its_arguments(names):
    for path, released in json.loads(Path(names).read_text()).items():
        found = pkgutil.resolve_name(path)
        if released:
            now = [name for name in inspect.signature(found).parameters if name in released.split()]
            assert now == released.split(), path


@pytest.mark.parametrize("out", ["interrupted", "interrupted_2"])
def test_an_interrupted_cleaning_resumes_as_quick(out, digits, monkeypatch):
    steps, step = [], IBAUModule.training_step

    def counted(self, batch, batch_idx):
        steps.append(self.global_step)
        step(self, batch, batch_idx)

    monkeypatch.setattr(IBAUModule, "training_step", counted)
    monkeypatch.setitem(SpaceSearch.__init__.__kwdefaults__, "steps", 2)
    with pytest.raises(InputError, match="other inputs"):
        clean(**INPUTS, data=digits.scoring_set, out=out)
    with pytest.warns(UserWarning, match="goes on as effort=.quick"):
        report = clean(**INPUTS, data=digits.defender_set, out=out)
    assert steps == [*range(25, 100)] and report["outcome"] == "completed"
    assert len(report["curves"]) == 5 and report["after"]["acc"] > 0.9


def test_a_cleaning_with_run_json_of_format_3_resumes(digits, monkeypatch):
    steps, step = [], IBAUModule.training_step

    def interrupted_once(self, batch, batch_idx):
        steps.append(self.global_step)
        if len(steps) == 2:
            raise KeyboardInterrupt
        step(self, batch, batch_idx)

    monkeypatch.setattr(IBAUModule, "training_step", interrupted_once)
    options = INPUTS | {"out": "interrupted_3", "effort": "quick"}
    with pytest.raises(InputError, match="other inputs"):
        clean(**options, data=digits.scoring_set)
    with pytest.warns(UserWarning, match="earlier release"), pytest.raises(KeyboardInterrupt):
        clean(**options, data=digits.defender_set)
    report = clean(**options, data=digits.defender_set)
    assert steps == [75, 76, *range(75, 100)] and report["outcome"] == "completed"
    assert len(report["curves"]) == 5 and report["after"]["acc"] > 0.9


def test_a_detector_resumes_with_the_optimizer_that_it_began_with(digits):
    module = baselines.NeuralCleanse(TinyNet(), rounds=2, steps_per_round=2)
    resumed = trainer()
    resumed.fit(module, digits, ckpt_path="detector.ckpt", weights_only=True)
    assert module.outcome == "completed" and resumed.global_step == 4
    assert type(resumed.optimizers[0]) is torch.optim.Adam


def test_a_checkpoints_findings_are_all_kept():
    checkpoint = torch.load("interrupted/last.ckpt", weights_only=True)
    progress, families = checkpoint["state_dict"]["_extra_state"], SpaceSearch().families
    old = progress["method"]
    upgrade_from_format_1(checkpoint, families)
    kinds = [families[kind].name for kind in progress["method"]["kinds"]]
    assert kinds.count("warp") == old["warps"].flatten(1).any(1).sum() > 0
    assert kinds.count("imprint") == len(old["imprints"]) == len(kinds) - len(old["deltas"])


def test_a_report_keeps_its_keys(digits):
    old = json.loads(Path("report.json").read_text())
    new = clean(**INPUTS, data=digits.defender_set, out="out", defense_args=SHORT_DEFENCE)
    for before, now in ((old, new), *((old[k], new[k]) for k in old if isinstance(old[k], dict))):
        assert {key: type(now[key]) for key in before} == {k: type(v) for k, v in before.items()}


def test_saved_triggers_give_the_same_images(digits):
    images, expected = next(digits.scoring_set.batches(4))[0], torch.load("triggered.pt")
    attacks = {
        "smooth": Attack(Smooth(steps=3, file="smooth.safetensors"), 1),
        "hidden": HiddenTrigger(poisons=2, steps=1, file="hidden.safetensors"),
        "wanet": Attack(WaNet(), 0),
    }
    for name, attack in attacks.items():
        PoisonedDataModule("digits", attack=attack, surrogate=TinyNet()).setup()
        torch.testing.assert_close(attack.trigger(images), expected[name])


def test_a_benchmarks_cells_are_found_again(monkeypatch):
    def rows():
        return list(csv.DictReader(Path("bench/results.csv").read_text().splitlines()))

    old = rows()
    monkeypatch.setattr("ibau_lightning.trainers.Trainer", None)
    assert main(["bench", "--config=plan.yaml", "--out=bench"]) == 0 and rows() == old


def test_a_space_may_set_its_threshold_under_the_released_name():
    class Strict(Patch):
        sure = 9.0
        honest_deviations = 4.0

    space = Strict()
    assert Patch.sure == 2.5 and space.weigh(torch.tensor(9.0)) == 1
    assert space.clean_deviations == 4.0
    space.sure = 4.0
    assert space.weigh(torch.tensor(4.0)) == 1 and Strict.sure == 9.0


def test_every_module_imports_from_where_it_did():
    for name in Path("modules_3.txt").read_text().split():
        importlib.import_module(name)


def test_the_papers_recipe_resumes_from_format_3_and_ends_where_that_release_did(digits):
    module = IBAUModule(TinyNet(), recipe="released", rounds=2, steps_per_round=3)
    trainer().fit(module, digits, ckpt_path="released_recipe_3.ckpt", weights_only=True)
    stored = torch.load("released_recipe_3.ckpt")["state_dict"]
    assert module.outcome == "completed"
    assert module.delta.equal(stored["_extra_state"]["method"]["deltas"][0])
    # The last steps' random numbers, δ and Adam's moments all decide where the weights end.
    for name, expected in torch.load("released_recipe_3_final.pt").items():
        moved = (expected - stored[f"model.{name}"]).float().norm()
        assert (module.model.state_dict()[name] - expected).float().norm() <= 0.01 * moved


def test_the_default_resumes_from_format_3_in_mid_round_with_its_bank(digits):
    def resumed(*spaces):
        search = SpaceSearch(list(spaces), steps=1)
        module = IBAUModule(TinyNet(), rounds=2, steps_per_round=2, search=search)
        trainer().fit(module, digits, ckpt_path="bank_3.ckpt", weights_only=True)
        return module

    module, stored = resumed(Warp(), Patch()), torch.load("bank_3.ckpt")["state_dict"]
    assert module.outcome == "completed"
    assert bank_of(module).targets.equal(stored["_extra_state"]["method"]["targets"])
    with pytest.raises(InputError, match="another search"):
        resumed(Patch())


def test_extra_rounds_is_deprecated():
    with pytest.warns(DeprecationWarning, match="extra_rounds"):
        assert IBAUModule(TinyNet(), extra_rounds=3).settings["rounds"] == 4


def test_the_optimizers_drift_is_deprecated():
    with pytest.warns(DeprecationWarning, match="drift"):
        optimizer = WhitenedMomentum(TinyNet().parameters(), drift=0.1)
    with pytest.warns(DeprecationWarning, match="observe"):
        optimizer.observe(torch.tensor(9.0))
    assert optimizer.pace == 1


def test_the_default_resumes_from_format_4_with_three_deltas_for_each_class(digits):
    module = IBAUModule(
        TinyNet(), rounds=2, steps_per_round=2, search=SpaceSearch([Patch()], steps=1)
    )
    stored = torch.load("bank_4.ckpt")["state_dict"]["_extra_state"]["method"]["bank"]
    trainer().fit(module, digits, ckpt_path="bank_4.ckpt", weights_only=True)
    assert module.outcome == "completed" and stored["kinds"].max() == 3
    assert bank_of(module).targets.sort().values.equal(stored["targets"].sort().values)


def test_a_cleaning_with_run_json_of_format_4_resumes_under_new_defaults(digits, monkeypatch):
    steps, step = [], IBAUModule.training_step

    def interrupted_once(self, batch, batch_idx):
        steps.append(self.global_step)
        if steps == [0, 1, 2]:
            raise KeyboardInterrupt
        step(self, batch, batch_idx)

    monkeypatch.setattr(IBAUModule, "training_step", interrupted_once)
    options = INPUTS | {"out": "out", "data": digits.defender_set, "defense_args": SHORT_DEFENCE}
    with pytest.raises(KeyboardInterrupt):
        clean(**options)
    record = json.loads(Path("out/run.json").read_text())
    record |= {"format_version": 4, "begun_in_format": 4, "unfinished": "of other defaults"}
    Path("out/run.json").write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="earlier release"):
        report = clean(**options)
    assert steps == [0, 1, 2, 2, 3] and report["screening"] is not None
