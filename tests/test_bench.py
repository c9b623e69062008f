import csv
from pathlib import Path

import pytest
import yaml

from ibau_lightning import InputError
from ibau_lightning.cli.main import main
from ibau_lightning.workflows import bench, bench_plan
from ibau_lightning.workflows.bench_results import summary
from tests.helpers import SHORT_DEFENCE

BENCHMARKS = sorted((Path(__file__).parents[1] / "configs/bench").glob("*.yaml"))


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
    drops = [max(0, first[f"{key}_before"] - first[key]) for key in ("asr", "acc")]
    assert first["der"] == pytest.approx((drops[0] - drops[1] + 1) / 2, abs=1e-5)

    monkeypatch.setattr(bench, "Trainer", None)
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
        ({"seeds": 3}, "seeds=3"),
        ({"format_version": 2}, "upgrade"),
        ({"attacks": {"badnets": {"weights": "gone.pt"}}}, "gone.pt"),
        ({"attacks": {"../x": {}}}, "cannot name a file"),
        ({"defenses": {"ibau": {"init_args": {"round": 1}}}}, "defenses.ibau.*round"),
        ({"defenses": {"ibau": {"init_args": {"rounds": 0}}}}, "rounds=0"),
        ({"defenses": {"ibau": {"only": ["wanet"]}}}, "only"),
        ({"data": {"dataset": "digits", "ratio": 1}}, "ratio"),
        ({"data": {"dataset": "digits", "attack": "badnet"}}, "'badnet' is unknown"),
    ],
)
def test_a_bad_plan_is_refused_before_any_work(files, changes, message):
    write_plan(**changes)
    with pytest.raises(InputError, match=message):
        bench.bench("plan.yaml", "out")
    assert not Path("out").exists()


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


@pytest.mark.parametrize("config", BENCHMARKS, ids=lambda path: path.name)
def test_every_shipped_benchmark_is_valid(config):
    for entry in yaml.safe_load(config.read_text(encoding="utf-8"))["attacks"].values():
        if "train" not in entry:
            Path(entry["weights"]).parent.mkdir(parents=True, exist_ok=True)
            Path(entry["weights"]).touch()
    plan = bench_plan.read_plan(config, Path("out"))
    assert any(plan.cells(victim) for victim in plan.victims)
    assert all(victim.network.build().model for victim in plan.victims)
