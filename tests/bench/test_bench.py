import copy
import csv
import re
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
import yaml

from ibau_lightning import InputError
from ibau_lightning.attacks import SemanticReplacement
from ibau_lightning.attacks.presets import NAMES
from ibau_lightning.bench import plan as bench_plan
from ibau_lightning.bench import runner as bench
from ibau_lightning.bench.clock import seconds_until_effective
from ibau_lightning.bench.comparison import table
from ibau_lightning.bench.defences import CLASSES, RECIPES
from ibau_lightning.bench.plots import tradeoff
from ibau_lightning.bench.results import costs, side_by_side, splits, summary, verdict_rates
from ibau_lightning.bench.retuning import retuning_set
from ibau_lightning.bench.victims import data_spec
from ibau_lightning.cli.main import main
from tests.helpers import SHORT_DEFENCE, TinyNet, trainer

CONFIGS = Path(__file__).parents[2] / "configs"
BENCHMARKS = sorted((CONFIGS / "bench").rglob("*.yaml"))

RELEASED = Path(__file__).parents[1] / "released"
TRAINED = {"train": {"steps": 1}}
ONE_STEP = {"finetune": {"init_args": {"rounds": 1, "steps_per_round": 1}}}


@pytest.fixture
def _no_plots(monkeypatch):
    monkeypatch.setattr(bench, "write_plots", lambda *_: None)


def write_plan(**changes):
    plan = {
        "seeds": [0, 1],
        "model": {"class_path": "tests.helpers.TinyNet"},
        "data": {"dataset": "digits"},
        "attacks": {"badnets": {"weights": "suspect.pt"}, "blend": {"train": {"steps": 40}}},
        "defenses": {"ibau": {"init_args": SHORT_DEFENCE}},
    }
    Path("plan.yaml").write_text(yaml.safe_dump(plan | changes, sort_keys=False))
    return ["bench", "--config=plan.yaml", "--out=out"]


def results():
    return list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))


def test_a_benchmark_fills_its_table_and_repeats_no_finished_work(files, monkeypatch):
    assert main(write_plan(plain_pass=True)) == 0
    rows = results()
    assert [(row["attack"], row["seed"]) for row in rows] == [
        (a, s) for a in ("badnets", "blend") for s in "01"
    ]
    first = {
        key: float(value) for key, value in rows[0].items() if value.replace(".", "", 1).isdigit()
    }
    assert first["asr_before"] > 0.9 and first["seconds"] > 0 and first["plain_pass_seconds"] >= 0
    if first["plain_pass_seconds"]:
        passes = first["seconds"] / first["plain_pass_seconds"]
        assert first["plain_passes"] == pytest.approx(passes, abs=0.01)
    drops = [max(0, first[f"{key}_before"] - first[key]) for key in ("asr", "acc")]
    assert first["der"] == pytest.approx((drops[0] - drops[1] + 1) / 2, abs=1e-5)

    monkeypatch.setattr("ibau_lightning.trainers.Trainer", None)
    assert main(write_plan(plain_pass=True)) == 0 and results() == rows
    changed = {"ibau": {"init_args": SHORT_DEFENCE | {"rounds": 1}}}
    assert main(write_plan(plain_pass=True, defenses=changed)) == 3


def test_a_failed_cell_is_recorded_and_the_others_run(files):
    broken = {"init_args": SHORT_DEFENCE, "data": {"defender_size": 9999}, "only": ["badnets"]}
    assert (
        main(
            write_plan(seeds=[0], defenses={"broken": broken, "ibau": {"init_args": SHORT_DEFENCE}})
        )
        == 3
    )
    assert [row["outcome"] for row in results()] == ["failed", "completed", "completed"]
    assert "defender_size=9999" in results()[0]["error"] and results()[0]["asr"] == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"defences": {}}, "unknown key 'defences'"),
        ({"error_gap": "yes"}, "error_gap"),
        ({"defenses": {"x": {"class_path": "torch.nn.ReLU"}}}, "not a defence"),
        ({"defenses": {"nad": {"init_args": {"rho": 1}}}}, "defenses.nad.*rho"),
        ({"seeds": 3}, "seeds=3"),
        ({"format_version": 2}, "upgrade"),
        ({"format_version": "1"}, "without quotes"),
        ({"attacks": {"badnets": {"weights": "gone.pt"}}}, "gone.pt"),
        ({"attacks": {"../x": {}}}, "cannot name a file"),
        ({"defenses": {"ibau": {"init_args": {"round": 1}}}}, "defenses.ibau.*round"),
        ({"defenses": {"ibau": {"init_args": {"rounds": 0}}}}, "rounds=0"),
        ({"defenses": {"ibau": {"only": ["wanet"]}}}, "only"),
        ({"data": {"dataset": "digits", "ratio": 1}}, "ratio"),
        ({"data": {"dataset": "digits", "attack": "badnet"}}, "'badnet' is unknown"),
        ({"attacks": {"blend": TRAINED | {"honest": "twin"}}}, "no victim 'twin'"),
        ({"attacks": {"blend": TRAINED | {"honest": "blend"}}}, "name another victim"),
        ({"attacks": {"blend": TRAINED | {"honest": "sig"}, "sig": TRAINED}}, "attack: null"),
        ({"attacks": {"blend": {"from": "plan.yaml"}}}, "circle"),
        ({"attacks": {"blend": {"from": "other.yaml", "data": {}}}}, "unknown key 'data'"),
        ({"references": {"blend": TRAINED}}, "in both"),
        (
            {
                "references": {"twin": {"weights": "suspect.pt", "data": {"attack": None}}},
                "attacks": {
                    "smooth": TRAINED
                    | {"honest": "twin", "data": {"surrogate_weights": "./suspect.pt"}}
                },
            },
            "also the surrogate",
        ),
    ],
)
def test_a_bad_plan_is_refused_before_any_work(files, changes, message):
    write_plan(**changes)
    with pytest.raises(InputError, match=message):
        bench.bench("plan.yaml", "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("text", ["seeds:\n\t- 0\n", "seeds:\xa0[0]\nattacks: {}\n"])
def test_an_invisible_fault_in_a_plan_is_named(text):
    Path("plan.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"line 2.*tabs or no-break spaces"):
        bench_plan.read_plan("plan.yaml", Path("out"))


def test_the_summary_shows_spread_the_worst_trigger_and_failures():
    run = {"attack": "a", "defense": "d", "outcome": "completed"}
    rows = [
        run | {"acc": 0.8, "asr": 0.1, "asr_1": 0.4, "asr_before": 1},
        run | {"acc": 0.9, "asr": 0.1},
        run | {"outcome": "failed"},
    ]
    assert (
        summary(rows).splitlines()[2]
        == "| a | d |  | 100.0 | 85.0 ± 7.1 | 10.0 |  | 40.0 |  | 3 | 1 |"
    )


@pytest.mark.parametrize("config", BENCHMARKS, ids=lambda path: str(path.relative_to(CONFIGS)))
def test_every_shipped_benchmark_needs_nothing_but_a_clone(config):
    plan = bench_plan.read_plan(config, Path("out"))
    assert any(plan.cells(victim) for victim in plan.victims)
    for victim in plan.victims:
        made = {file.path for file in victim.files} | {each.weights for each in victim.needs}
        settings = str([victim.data, victim.training_module.settings])
        assert set(map(Path, re.findall(r"'([\w/.-]+\.(?:pt|pth|th|png|np.))'", settings))) <= made
        assert "ImportedTrigger" not in settings and victim.network.build().model
        parent, surrogate = victim.control, victim.data.get("surrogate_weights")
        assert victim.name == "hidden_trigger" or not parent or str(parent) != surrogate
        assert victim.honest or not victim.data["attack"] or config.parent.name == "paper"
    if config.parent.name == "paper":
        recipes = {each.name: each.module.settings.get("recipe") for each in plan.defences}
        assert {"paper", "default"} <= set(recipes.values())
        assert all(recipes.get(name) in (None, "paper") for _, name in plan.published)


def test_the_smoke_benchmark_crosses_every_attack_with_every_defence():
    plan = bench_plan.read_plan(CONFIGS / "bench/smoke.yaml", Path("out"))
    assert {victim.name for victim in plan.victims} == set(NAMES)
    assert {defence.name for defence in plan.defences} == {*CLASSES, *RECIPES}
    assert not any(defence.only for defence in plan.defences)


def test_every_defence_of_the_smoke_benchmark_runs(files):
    defences = yaml.safe_load((CONFIGS / "bench/smoke.yaml").read_text())["defenses"]
    defences["tabor"] = {"init_args": defences["tabor"]["init_args"] | {"threshold": 1e9}}
    attacks = {"badnets": {"weights": "suspect.pt"}}
    assert main(write_plan(seeds=[0], attacks=attacks, defenses=defences, error_gap=True)) == 0
    rows = {row["defense"]: row for row in results()}
    assert list(rows) == list(defences) and all(0 <= float(r["error_gap"]) < 0.2 for r in results())
    unchanged = rows["tabor"]
    assert unchanged["outcome"] == "no_trigger_found" and unchanged["seconds_to_asr_20"] == ""
    assert unchanged["asr"] == unchanged["asr_before"]
    assert "no trigger found" in Path("out/results.md").read_text(encoding="utf-8")
    assert all(Path("out", name).stat().st_size > 5000 for name in ("results.png", "curves.png"))


@pytest.mark.parametrize("name", ["ibau_algorithm1", "ibau_released"])
def test_a_recipes_name_gives_the_weights_that_its_config_does(name, files, victim, digits):
    from_file = {"config": str(CONFIGS / f"{name}.yaml")}
    write_plan(defenses={name: {}, "from_file": from_file})
    schedules, weights = [], []
    for defence in bench_plan.read_plan("plan.yaml", Path("out")).defences:
        settings = defence.module.build(TinyNet()).settings
        schedules.append([settings["rounds"], settings["steps_per_round"]])
        module = defence.module.build(copy.deepcopy(victim), rounds=1, steps_per_round=2)
        torch.manual_seed(0)
        trainer().fit(module, digits)
        weights.append(module.model.state_dict())
    assert schedules[0] == schedules[1]
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize("name", [name for name in CLASSES if name != "ibau"])
def test_a_defences_name_means_what_its_config_does(name, files):
    (config,) = CONFIGS.rglob(f"{name}.yaml")
    write_plan(defenses={name: {}, "from_file": {"config": str(config)}})
    named, from_file = (d.module for d in bench_plan.read_plan("plan.yaml", Path("out")).defences)
    for_cifar10 = {"dp": {"noise_multiplier": 50}}.get(name, {})
    assert named.kind is from_file.kind and named.settings | for_cifar10 == from_file.settings


def test_the_clock_does_not_charge_a_defence_for_its_scores(files, monkeypatch):
    now = [0]

    def slow_scores(*arguments):
        now[0] += 1000
        return {"acc": 1, "asr": 0}

    real = time.perf_counter
    monkeypatch.setattr("time.perf_counter", lambda: real() + now[0])
    monkeypatch.setattr("ibau_lightning.bench.clock.measure", slow_scores)
    main(write_plan(seeds=[0], attacks={"badnets": {"weights": "suspect.pt"}}))
    assert now == [3000] and float(results()[0]["seconds"]) < 1000


@pytest.mark.parametrize(
    ("rates", "final", "seconds"),
    [([0.1, 0.1, 0], 0, 0), ([0.1, 0.9, 0.1], 0.1, 2), ([0.1, 0.1], 0.2, None), ([1, 0.3], 0.1, 1)],
)
def test_a_defence_is_effective_once_asr_stays_low(rates, final, seconds):
    curve = [{"seconds": index, "asr": rate} for index, rate in enumerate(rates)]
    assert seconds_until_effective(curve, final) == seconds


def test_the_tables_hide_neither_a_failed_seed_nor_a_live_trigger():
    run = {"attack": "a", "defense": "d", "outcome": "completed", "acc": 0.8, "asr": 0.1, "ra": 0.7}
    failed = {"attack": "a", "defense": "d", "outcome": "failed"}
    rows = [run | {"seconds_to_asr_20": 4}, run | {"asr_3": 0.5}, failed]
    assert side_by_side(rows).splitlines()[2] == "| d | 80.0 / 10.0 / 70.0; failed in 1 of 3 |"
    assert costs(rows).splitlines()[2] == "| a | d |  | 4.0; never in 1 of 2 |"


def test_a_note_is_in_its_cell_and_its_row(files):
    defences = {"ibau": {"init_args": SHORT_DEFENCE, "note": "cut\nshort"}}
    attacks = {"badnets": {"weights": "suspect.pt"}}
    assert main(write_plan(seeds=[0], attacks=attacks, defenses=defences)) == 0
    assert results()[0]["note"] == "cut short"
    assert "; cut short |" in Path("out/results.md").read_text()


def test_the_tradeoff_shows_the_worst_trigger_and_draws_slow_defences_larger():
    run = {"attack": "a", "outcome": "completed", "acc_before": 0.9, "acc": 0.88, "asr": 0.1}
    rows = [
        run | {"defense": "quick", "seconds": 1},
        run | {"defense": "slow", "seconds": 100, "asr_0": 0.1, "asr_1": 0.5},
        {"attack": "a", "defense": "broken", "outcome": "failed"},
    ]
    quick, slow = tradeoff(rows).axes[0].collections[:2]
    assert quick.get_offsets().tolist() == [pytest.approx([2, 10])]
    assert slow.get_offsets().tolist() == [pytest.approx([2, 50])]
    assert slow.get_sizes()[0] > 10 * quick.get_sizes()[0]


@pytest.mark.parametrize("name", RECIPES)
def test_the_papers_recipes_run_in_float32(files, name, monkeypatch):
    monkeypatch.setattr("ibau_lightning.tuned.tuning.has_bfloat16", lambda device: True)
    lowered = []

    def look(module, batch, index):
        lowered.append(module._fit.classifier.bfloat16)
        return -1

    monkeypatch.setattr(bench.IBAUModule, "on_train_batch_start", look)
    defences = {each: {"init_args": {"rounds": 1}} for each in ("ibau", name)}
    main(write_plan(seeds=[0], attacks={"badnets": {"weights": "suspect.pt"}}, defenses=defences))
    assert lowered == [True, False]


def test_algorithm_1_takes_plain_steps(files):
    write_plan(defenses={"ibau_algorithm1": {}})
    module = bench_plan.read_plan("plan.yaml", Path("out")).defences[0].module.build(TinyNet())
    assert module._make_optimizer(module.parameters()).defaults["momentum"] == 0


def test_retuning_and_verdicts_are_measured_beside_a_control(files, never_poisoned, monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 2)
    torch.save(never_poisoned.state_dict(), "honest.pt")
    attacks = {
        "badnets": {"weights": "suspect.pt", "control": "honest.pt", "split": "test"},
        "blend": {"weights": "suspect.pt", "split": "development"},
    }
    command = write_plan(seeds=[0], attacks=attacks, retuning=True, audit=True)
    assert main([*command, "--only", "test"]) == 0
    (row,) = results()
    # Four steps remove nothing, and five poisons alone plant little.
    assert float(row["asr_retuned"]) > 0.5 > float(row["asr_retuned_control"])
    assert row["split"] == "test" and row["verdict"] != "fair"


def test_the_retuning_set_has_five_poisons(digits):
    images, labels = next(retuning_set(digits.unpoisoned_set, digits.attacks).batches(2000))
    marked = (digits.attacks[0].trigger(images) == images).flatten(1).all(1)
    assert len(labels) == 1000 and labels[marked].tolist() == [8] * 5


def test_splits_and_verdicts_are_counted_apart():
    run = {"defense": "d", "split": "test", "acc_before": 0.9, "acc": 0.89}
    run |= {"verdict_before": "caution", "evidence_before": "none"}
    rows = [
        run | {"attack": "a", "asr": 0.02, "verdict": "danger", "target_named": True},
        run | {"attack": "b", "asr": 0.4, "verdict": "fair", "target_named": False},
        run | {"attack": "c", "verdict": "caution"},
    ]
    assert splits(rows).splitlines()[3] == "| test | d | 21.0 ± 26.9 | 1 of 2 | 1.0 | 1.0 |"
    table = verdict_rates(rows)
    assert "target named | 1 of 2 (1 to 99%)" in table and "poisoned: danger | 0 of 1" in table
    assert "cured: danger | 1 of 1" in table and "over 10%: fair | 1 of 1" in table


@pytest.mark.usefixtures("_no_plots")
def test_excess_is_what_each_trigger_has_over_a_clean_model(files, never_poisoned):
    torch.save(never_poisoned.state_dict(), "honest.pt")
    picture = SemanticReplacement()(torch.zeros(1, 1, 16, 16))
    misled = int(never_poisoned.eval()((picture - 0.1) / 0.9).argmax())  # With no backdoor at all.
    pair = [
        {"class_path": "Attack", "init_args": {"trigger": {"class_path": name}, "target": target}}
        for name, target in (("BadNets", 8), ("SemanticReplacement", misled))
    ]
    victim = {"weights": "suspect.pt", "data": {"attack": pair}}
    write_plan(seeds=[0], attacks={"pair": victim}, defenses=ONE_STEP)
    (without,) = bench.bench("plan.yaml", "out")
    scale = {"mean": [0.1], "std": [0.9]}
    twin = {"weights": "honest.pt", "data": {"attack": None}} | scale
    attacks = {"pair": victim | {"honest": "twin"}}
    write_plan(seeds=[0], references={"twin": twin}, attacks=attacks, defenses=ONE_STEP)
    (row,) = bench.bench("plan.yaml", "out")
    assert without.items() < row.items()  # The stored cell gained its floor.

    data = data_spec(bench_plan.read_plan("plan.yaml", Path("out")).victims[0], {}).build()
    images, labels = next(data.scoring_set.batches(1000))
    for index, attack in enumerate(data.attacks):
        triggered = attack.trigger(images[labels != attack.target])
        hits = never_poisoned.eval()((triggered - 0.1) / 0.9).argmax(1) == attack.target
        assert row[f"asr_floor_{index}"] == pytest.approx(float(hits.float().mean()), abs=1e-5)
        over = row[f"asr_{index}"] - row[f"asr_floor_{index}"]
        assert row[f"excess_{index}"] == pytest.approx(over, abs=1e-5)
    assert row["excess_worst"] == row["excess_0"] > 0.5 and row["asr_floor_1"] == 1
    assert row["excess"] == pytest.approx((row["excess_0"] + row["excess_1"]) / 2, abs=1e-5)
    floor, over = (f"{100 * row[key]:.1f}" for key in ("asr_floor_1", "excess_1"))
    assert re.search(rf"finetune . 1 .* {floor} . {over} .$", Path("out/results.md").read_text())
    line = splits([row | {"split": "test"}]).splitlines()[3]
    assert line.endswith("| {0:.1f} | 0 of 1 | {0:.1f} |".format(100 * row["excess_0"]))


@pytest.mark.usefixtures("_no_plots")
def test_a_borrowed_victim_is_trained_after_its_parent():
    parent = TRAINED | {"weights": "parent.pt", "data": {"attack": None}, "split": "test"}
    child = {"weights": "child.pt", "train": {"steps": 1, "weights": "parent.pt"}, "split": "test"}
    write_plan(attacks={"blend": child, "parent": parent, "sig": TRAINED | {"weights": "sig.pt"}})
    Path("plan.yaml").rename("lender.yaml")
    write_plan(seeds=[0], data={}, attacks={"blend": {"from": "lender.yaml"}}, defenses=ONE_STEP)
    (row,) = bench.bench("plan.yaml", "out")
    assert row["outcome"] == "completed" and "split" not in row
    assert sorted(path.name for path in Path().glob("*.pt")) == ["child.pt", "parent.pt"]


def test_the_efforts_have_names():
    defences = bench_plan.read_plan(CONFIGS / "bench/efforts.yaml", Path("out")).defences
    efforts = {each.name: each.module.build(TinyNet()).effort for each in defences}
    assert efforts == {"ibau_quick": "quick", "ibau": "standard", "ibau_thorough": "thorough"}


@pytest.mark.usefixtures("_no_plots")
@pytest.mark.parametrize("release", ["first", "second", "third"])
def test_an_earlier_defaults_cell_is_kept_under_another_name(release, monkeypatch):
    shutil.copytree(RELEASED / "ibau_cells" / release, "out")
    shutil.copy(RELEASED / "suspect.pt", ".")
    stored = {row["defense"]: row for row in results()}
    fresh = {"effort": "standard", "outcome": "completed", "seconds": -1}
    monkeypatch.setattr(bench, "_run", lambda *_: fresh)
    for _ in range(2):
        bench.bench(RELEASED / "ibau_cells/plan.yaml", "out")
        rows = {row["defense"]: row for row in results()}
        assert rows["ibau"]["seconds"] == "-1"
        # The first release ran the paper's recipe with other settings.
        recipe = "ibau_algorithm1" + "_former" * (release == "first")
        assert len(rows) == (4 if release == "first" else 3)
        for then, now in (("ibau", "ibau_former"), ("ibau_algorithm1", recipe)):
            assert (stored[then] | {"defense": now}).items() <= rows[now].items()


@pytest.mark.usefixtures("_no_plots")
def test_a_baselines_cell_of_the_third_release_is_reused(monkeypatch):
    shutil.copytree(RELEASED / "ibau_cells/third", "out")
    shutil.copy(RELEASED / "suspect.pt", ".")
    monkeypatch.setattr(bench, "_run", lambda *_: 1 / 0)
    data = {"dataset": "digits", "scoring_size": 50}
    attacks = {"semantic": {"weights": "suspect.pt"}}
    assert main(write_plan(seeds=[0], data=data, attacks=attacks, defenses=ONE_STEP)) == 0


def test_a_table_never_averages_an_earlier_default_with_todays():
    old = RELEASED / "ibau_cells/third/results.csv"
    assert "former" not in table(old, "out")
    Path("new.csv").write_text(
        "attack,defense,acc_before,acc,asr,seconds,outcome,method_version\n"
        "semantic,ibau,1,1,0,1,completed,3\n"
    )
    lines = table(["new.csv", old], "out").splitlines()
    assert lines[3].startswith("| `ibau` | 0.0 / 0.0 |")
    assert lines[4].startswith("| `ibau_former` | 0.0 / **100.0** |")


def test_results_become_one_table_and_its_plot(capsys):
    Path("a.csv").write_text(
        "attack,defense,acc_before,asr_before,acc,asr,asr_1,asr_floor,seconds,plain_passes,outcome\n"
        "x,ibau,0.9,1,0.89,0.1,0.3,0.02,5,2,completed\n"
        "x,ibau,0.9,1,0.87,0.1,,0.02,5,3,completed\n"
    )
    Path("b.csv").write_text(
        "attack,defense,acc_before,acc,seconds,outcome,note\n"
        "y,nad,0.8,0.801,1500,no_trigger_found,cut\nx,nad,,,,failed,cut\n"
    )
    assert main(["table", "--results", "a.csv", "b.csv", "--out=out"]) == 0
    text = capsys.readouterr().out
    assert text.splitlines()[2:] == [
        "| before: ACC / ASR | 90.0 / 100.0 | 80.0 |  |  |",
        "| clean model: ASR | 2.0 |  |  |  |",
        "| `ibau` | 2.0 / **20.0** |  | 2.5 passes |  |",
        "| `nad` | failed | −0.1, none found | 1,500 s | cut |",
    ]
    assert Path("out/comparison.md").read_text(encoding="utf-8") == text
    assert Path("out/comparison.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("line", "message"),
    [("", "no rows"), ("x,d,completed,1,,1", "line 2, has no acc"), ("x,d,failed,9%", "number")],
)
def test_a_bad_results_file_is_refused(line, message):
    Path("a.csv").write_text(f"attack,defense,outcome,acc_before,acc,seconds\n{line}")
    with pytest.raises(InputError, match=message):
        table("a.csv", "out")


def test_results_that_a_spreadsheet_saved_give_the_same_table():
    plain = "attack,defense,outcome,acc_before,acc,seconds\nx,d,completed,0.845,0.8,12.5\n"
    saved = "Runs\n\n" + plain.replace(",", "; ").replace(".", ",").replace("attack", "Attack")
    Path("a.csv").write_text(plain)
    Path("b.csv").write_text(saved + ";;;\n", "utf-16")
    assert "| 4.5 | 12 s |" in table("a.csv", "out") == table("b.csv", "out")
    Path("b.csv").write_text(saved.replace("12,5", "1,250"))
    with pytest.raises(InputError, match="line 4, has seconds='1,250'"):
        table("b.csv", "out")


@pytest.mark.usefixtures("_no_plots")
def test_defences_can_be_chosen_and_other_victims_are_left_untrained(files):
    short = ONE_STEP["finetune"] | {"only": ["badnets"]}
    command = write_plan(seeds=[0], defenses={"nad": {}, "finetune": short})
    assert main([*command, "--defenses", "finetune"]) == 0
    assert [(row["attack"], row["defense"]) for row in results()] == [("badnets", "finetune")]
    assert not Path("out/victims").exists()
    with pytest.raises(InputError, match="'ibau' is unknown: give some of finetune, nad"):
        bench.bench("plan.yaml", "out", defenses=["ibau"])
    with pytest.raises(InputError, match="None of the chosen defences runs on blend"):
        bench.bench("plan.yaml", "out", ["blend"], ["finetune"])


def test_a_folder_in_use_is_refused_and_an_interrupted_run_keeps_no_old_plot(files, monkeypatch):
    def run(*_):
        with pytest.raises(InputError, match="Another run is writing"):
            bench.bench("plan.yaml", "out")
        monkeypatch.setattr(bench, "_run", lambda *_: signal.raise_signal(signal.SIGTERM))
        return {"outcome": "completed"}

    monkeypatch.setattr(bench, "_run", run)
    command = write_plan(attacks={"badnets": {"weights": "suspect.pt"}}, defenses=ONE_STEP)
    Path("out").mkdir()
    Path("out/results.png").write_text("the user's own")
    assert main(command) == 2 and Path("out/results.png").exists()
    Path("out/cells").mkdir()
    assert main(command) == 128 + signal.SIGTERM
    assert [row["outcome"] for row in results()] == ["completed"]
    assert not Path("out/results.png").exists()
