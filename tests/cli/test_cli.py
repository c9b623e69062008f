import builtins
import csv
import errno
import io
import json
import os
import pkgutil
import subprocess
import sys
import threading
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
import yaml
from rich.console import Console

from ibau_lightning import InputError, clean
from ibau_lightning.cli import commands
from ibau_lightning.cli.main import main
from ibau_lightning.cli.options import parse_options
from ibau_lightning.evidence import examination
from ibau_lightning.local_modules import inherit_named_modules, named_modules_from
from ibau_lightning.search import Space, Warp
from tests.helpers import SHORT_BASELINES, SHORT_DEFENCE, TinyNet, same

CONFIGS = Path(__file__).parents[2] / "configs"
ON_DIGITS = [
    "--data.dataset=digits",
    "--model.model=tests.helpers.TinyNet",
    "--trainer.accelerator=cpu",
    "--trainer.enable_progress_bar=false",
]
SHORT = [
    "--model.weights=suspect.pt",
    "--model.rounds=2",
    "--model.steps_per_round=2",
]


def small(recipe):
    """Options that run a shipped recipe on the digits in a moment."""
    options = ["--config", str(CONFIGS / recipe), *ON_DIGITS]
    if recipe.startswith("victim"):
        return [*options, "--trainer.max_epochs=1"]
    search = ["--model.search=MultiStartSearch"] if recipe == "ibau.yaml" else []
    return [*options, *SHORT, *search, "--model.search.steps=2", "--model.model.num_classes=10"]


@pytest.mark.parametrize("recipe", sorted(path.name for path in CONFIGS.glob("*.yaml")))
def test_every_recipe_runs_and_saves_weights(recipe, files, victim):
    assert main(["fit", *small(recipe)]) == 0
    (saved,) = [*Path().glob("runs/**/weights.pt"), *Path().glob("victims/*.pt")]
    network = TinyNet()
    network.load_state_dict(torch.load(saved))
    assert not same(network.state_dict(), victim.state_dict())


@pytest.mark.parametrize(
    "overlay", sorted(CONFIGS.glob("distributed/*.yaml")), ids=lambda path: path.name
)
def test_every_distributed_config_is_valid_on_top_of_a_recipe(overlay, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "fit",
                "--config",
                str(CONFIGS / "ibau.yaml"),
                "--config",
                str(overlay),
                "--print_config",
            ]
        )
    settings = yaml.safe_load(capsys.readouterr().out)["trainer"]
    assert settings.items() >= yaml.safe_load(overlay.read_text())["trainer"].items()
    assert len(settings["callbacks"]) == 3


def test_the_multi_gpu_config_runs_as_two_cpu_processes(files, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(CONFIGS.parent))
    overlay = ["--config", str(CONFIGS / "distributed/multi_gpu.yaml")]
    on_cpu = ["--trainer.accelerator=cpu", "--trainer.devices=2"]
    command = [
        sys.executable,
        "-m",
        "ibau_lightning",
        "fit",
        *small("ibau.yaml"),
        *overlay,
        *on_cpu,
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert "Starting with 2 processes" in result.stderr
    assert len(list(Path("runs").rglob("weights.pt"))) == 1


def test_a_victims_checkpoint_is_cleaned_and_then_validated_tested_and_used(capsys):
    main(["fit", *small("victim_quick.yaml")])
    (checkpoint,) = Path("runs").rglob("*.ckpt")
    options = [*small("ibau.yaml"), f"--model.weights={checkpoint}"]
    assert main(["fit", *options]) == 0
    options += ["--ckpt_path", str(next(Path("runs/ibau").rglob("*.ckpt")))]
    capsys.readouterr()
    for command, shown in (("validate", "val_acc"), ("test", "test_acc")):
        assert main([command, *options]) == 0
        printed = capsys.readouterr().out
        assert shown in printed and "asr" in printed
    assert main(["predict", *options]) == 0
    rows = list(
        csv.DictReader(next(Path("runs").rglob("predictions.csv")).read_text().splitlines())
    )
    assert [int(row["index"]) for row in rows] == list(range(360))


def test_a_checkpoint_cannot_name_classes_to_import(files, capsys):
    Path("planted.py").write_text("open('ran', 'w')")
    torch.save(
        {
            "hyper_parameters": {"_class_path": "planted.Module"},
            "state_dict": {},
            "pytorch-lightning_version": "2.6.0",
        },
        "x.ckpt",
    )
    assert main(["test", *small("ibau.yaml"), "--ckpt_path=x.ckpt"]) == 2
    assert not Path("ran").exists() and "not one of our checkpoints" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_from_windows_with_a_rate_like_1e_3(encoding, capsys):
    text = (CONFIGS / "ibau_released.yaml").read_text(encoding="utf-8")
    text = text.replace("recipe: released", "optimizer: {init_args: {lr: 1e-3}}")
    Path("é.yaml").write_bytes(f"# é\n{text}".replace("\n", "\r\n").encode(encoding))
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config=é.yaml", "--print_config"])
    assert (
        yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["optimizer"]["init_args"][
            "lr"
        ]
        == 0.001
    )


@pytest.mark.parametrize("mean", [["--mean", "0"], ["--mean=[0.0]"], ["--mean", "0,"]])
def test_clean_takes_options_and_a_config(files, mean, monkeypatch, capsys):
    monkeypatch.setattr(examination, "_STEPS", 1)
    Path("c.yaml").write_text(
        yaml.safe_dump(files | {"defense_args": SHORT_DEFENCE}), encoding="utf-16"
    )
    options = [*mean, "--std", "1", "--image-size", "16", "16", "--trigger=badnets", "--target=8"]
    assert main(["clean", "--config", "c.yaml", "--out", "out", *options]) == 0
    settings = json.loads(Path("out/report.json").read_text())["settings"]
    assert (settings["mean"], settings["image_size"], settings["rounds"]) == ([0], [16, 16], 2)
    assert "ASR" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["scrub"], "no command"),
        (["clean", "--model=small_vgg"], "data"),
        (
            ["clean", "--model=small_vgg", "--weights=clean.npz", "--data=clean.npz", "--out=o"],
            "clean.npz",
        ),
        (
            ["clean", "--model=small_vgg", "--weights=a\x1b[2J.pt", "--data=clean.npz", "--out=o"],
            r"a\x1b[2J.pt",
        ),
        (["fit", "--config=gone.yaml"], "does not exist"),
        (["fit", *small("ibau.yaml"), "--model.rounds=0"], "rounds=0"),
        (["fit", *small("ibau.yaml"), "--model.round_count=1"], "round_count"),
        (["fit", *small("ibau.yaml"), "--model.weights=gone.pt"], "gone.pt does not exist"),
        (["fit", *small("ibau.yaml"), "--data.target=77"], "target=77"),
        (["fit", *small("ibau.yaml"), "--format_version=2"], "upgrade"),
        (["bench", "--config=clean.npz", "--out=o"], "UTF-8"),
        (["fetch", "--config=gone.yaml"], "gone.yaml"),
        (["table", "--results", "a.csv", "b.csv", "--out=o"], "a.csv"),
    ],
)
def test_bad_input_is_one_line_and_a_non_zero_exit(files, arguments, cause, capsys):
    assert main(arguments) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("ibau: error: ") and cause in last


CLEAN = ["clean", "--model=small_vgg", "--data=d", "--out=o"]
FIT = ["fit", "--config", str(CONFIGS / "ibau_released.yaml")]


def search_with(arguments):
    search = {"class_path": "MultiStartSearch", "init_args": arguments}
    return [*CLEAN, "--defense_args", json.dumps({"search": search})]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (search_with({"steps": "many"}), "search.steps=many is not allowed: give a whole number."),
        (search_with({"stepz": 1}), "search.stepz is not an option: write steps, or remove it."),
        (search_with({"steps": None}), "search.steps has no value: give a whole number."),
        ([*CLEAN, "--defense_args={search: Multi}"], "search=Multi is not allowed: give the class"),
        ([*CLEAN, "--target=x"], "target=x is not allowed: give a whole number or 'next' or null."),
        ([*FIT, "--model.indirect.solver.iterations=x"], "model.indirect.solver.iterations=x is"),
        ([*FIT, "--model.recipe=null"], "model.recipe has no value: give 'default' or 'paper'"),
        ([*FIT, "--model.screen=null"], "model.screen has no value: give true or false."),
        ([*FIT, "--model.optimizer.lr=fast"], "model.optimizer.lr=fast is not allowed: give a num"),
        (
            [*FIT, "--model.accuracy_budget=null"],
            "model.accuracy_budget has no value: give a number",
        ),
        (["bench", "--config=plan.yaml", "--out=o"], "defenses.ibau: max_accuracy_drop=3% is not"),
    ],
)
def test_a_wrong_nested_value_gives_its_key_and_the_remedy(arguments, message, capsys):
    defences = {"ibau": {"init_args": {"max_accuracy_drop": "3%"}}}
    plan = {"attacks": {"badnets": {"train": {"steps": 1}}}, "defenses": defences}
    Path("plan.yaml").write_text(yaml.safe_dump(plan))
    assert main(arguments) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert message in last and "Union" not in last and len(last) < 250


def test_a_config_in_a_code_page_is_read_if_only_its_comments_depend_on_that():
    options = [*CLEAN[1:], "--config=c.yaml"]
    Path("c.yaml").write_bytes("# Réglages\nseed: 3\n".encode("cp1252"))
    assert parse_options(clean, options, judged_like=clean)["seed"] == 3
    for content, message in (
        ("weights: modèle.pt\n".encode("cp1252"), "line 1, is not UTF-8"),
        (b"model_args:\n\twidth: 1\n", "line 2, is not valid YAML.*tabs"),
        (b"", "has no options"),
    ):
        Path("c.yaml").write_bytes(content)
        with pytest.raises(InputError, match=message):
            parse_options(clean, options, judged_like=clean)


def test_help_shows_one_percent_sign(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["clean", "--help"])
    assert "30% " in " ".join(capsys.readouterr().out.split())


def test_lists_and_switches_on_the_command_line():
    options = ["--classes", "no", "001", "a, b", "--bgr", "--pixel-range=255", "--crop", "false"]
    arguments = parse_options(clean, [*CLEAN[1:], *options], judged_like=clean)
    assert arguments["classes"] == ["no", "001", "a, b"]
    assert (arguments["bgr"], arguments["pixel_range"], arguments["crop"]) == (True, 255, False)


def test_the_demo_plants_and_removes_a_backdoor():
    plant([*PLANTED, "torch", "json"])  # `python -m` would import them first.
    result = subprocess.run(
        [sys.executable, "-m", "ibau_lightning", "demo", "--out=o"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert not list(Path().glob("ran_*"))
    assert "Before" in result.stdout and "warning" not in result.stderr
    report = json.loads(Path("o/report.json").read_text())
    before, after = report["before"], report["after"]
    assert before["acc"] >= 0.95 and before["asr"] >= 0.9
    assert after["asr"] <= 0.05 and after["acc"] >= before["acc"] - 0.02
    assert 8 in report["suspected_targets"] and max(after["asr_0"], after["asr_1"]) <= 0.05
    assert min(before["asr_0"], before["asr_1"]) >= 0.9
    assert all(Path("o", name).exists() for name in ("cleaned.pt", "report.html", "logs"))


@pytest.mark.parametrize(
    "config", sorted(CONFIGS.glob("baselines/*.yaml")), ids=lambda path: path.name
)
def test_every_baselines_config_runs_and_saves_weights(config, files, victim):
    name = yaml.safe_load(config.read_text())["model"]["class_path"].rpartition(".")[2]
    short = {"weights": "suspect.pt", "rounds": 1, "steps_per_round": 2} | SHORT_BASELINES[name]
    options = [f"--model.{key}={value}" for key, value in short.items()]
    assert main(["fit", "--config", str(config), *ON_DIGITS, *options]) == 0
    (saved,) = Path().glob("runs/**/weights.pt")
    assert not same(torch.load(saved), victim.state_dict())


PLANTED = ("mpi4py", "torch_xla", "tensorflow", "clean", "suspect")


def plant(names):
    for name in names:
        Path(f"{name}.py").write_text(f"open('ran_{name}', 'w')")


def test_only_modules_that_the_user_names_come_from_the_current_folder(files):
    plant(PLANTED)
    Path("my_layers.py").write_text("from tests.helpers import TinyNet")
    Path("my_nets.py").write_text("import my_layers\nclass Classifier(my_layers.TinyNet): pass")
    options = ["--model.model=my_nets.Classifier", "--data.test_dataset=clean.npz"]
    assert main(["fit", *small("victim_quick.yaml"), *options, "--trainer.max_steps=1"]) == 0
    assert "my_layers" in sys.modules and not list(Path().glob("ran_*"))


def test_a_spawned_worker_finds_what_was_named_and_no_more(monkeypatch):
    plant(["named", "other"])
    with named_modules_from(Path.cwd()):
        pkgutil.resolve_name("named")
        environment = os.environ.copy()
    del sys.modules["named"]
    assert not find_spec("named")
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(sys, "meta_path", sys.meta_path.copy())
    inherit_named_modules()
    assert find_spec("named") and not find_spec("other")


def test_a_fit_that_is_cut_short_exits_as_clean_does(files):
    with pytest.warns(UserWarning):
        assert main(["fit", *small("ibau_released.yaml"), "--trainer.max_steps=1"]) == 3


def test_configs_are_read_and_saved_as_utf8_whatever_the_locale(monkeypatch):
    def open_as_on_windows(file, mode="r", *args, _open=open, **options):
        if "b" not in mode and not args:
            options.setdefault("encoding", "cp1252")
        return _open(file, mode, *args, **options)

    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": "résultats δ"}}
    text = yaml.safe_dump({"trainer": {"logger": logger, "max_steps": 1}}, allow_unicode=True)
    Path("c.yaml").write_text(text, encoding="utf-8")
    monkeypatch.setattr(builtins, "open", open_as_on_windows)
    assert main(["fit", *small("victim_quick.yaml"), "--config=c.yaml"]) == 0
    (saved,) = Path("résultats δ").rglob("config.yaml")
    assert "résultats δ" in saved.read_text(encoding="utf-8")


def test_help_can_be_piped_on_windows(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--model.help=ibau_lightning.IBAUModule"])
    assert "δ" in pipe.buffer.getvalue().decode()


class FullDisk(io.BytesIO):
    def write(self, content):
        if self.tell() > 100:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(content)


def fill_the_disk():
    torch.save(torch.ones(1000), FullDisk())


def fill_it_from_a_thread_too():
    writer = threading.Thread(target=fill_the_disk)
    writer.start()
    writer.join()
    fill_the_disk()


def fill_a_gpu():
    try:
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
    except RuntimeError as error:
        raise InputError("The network cannot take these images.") from error


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("work", "message"),
    [
        (fill_the_disk, "disk is full"),
        (fill_it_from_a_thread_too, "disk is full"),
        (lambda: torch.empty(2**58), "--images_per_pass"),
        (lambda: bytearray(2**60), "--images_per_pass"),
        (fill_a_gpu, "--images_per_pass"),
    ],
)
def test_a_full_disk_or_memory_is_one_line(work, message, monkeypatch, capsys):
    monkeypatch.setitem(commands.BY_NAME, "clean", lambda options: work())
    assert main(["clean"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_effort_and_its_settings_have_types():
    options = ["--effort=quick", "--accuracy-budget=0.01", "--images_per_pass=4", "--target=next"]
    arguments = parse_options(clean, [*CLEAN[1:], *options], judged_like=clean)
    names = ("effort", "accuracy_budget", "images_per_pass", "target")
    assert [arguments[name] for name in names] == ["quick", 0.01, 4, "next"]


@pytest.mark.parametrize(
    ("label", "labelled", "first_row", "style"),
    [("Nothing found", True, "ACC", "1"), ("Something stands out", False, "Agreement", "1;33")],
)
def test_the_two_kinds_of_caution_differ_at_a_glance(
    label, labelled, first_row, style, monkeypatch, capsys
):
    found = {"acc": 0.9, "suspicion": 0.5, "evidence": "none"}
    found |= {"suspected_targets": [], "suspected_untargeted": False}
    verdict = {"level": "caution", "label": label, "headline": "H", "explanation": "E"}
    report = {"before": found, "verdict": verdict | {"advice": "A"}, "outcome": "completed"}
    monkeypatch.setattr(commands, "Console", partial(Console, color_system="standard"))
    report |= {"labelled": labelled, "notes": [], "class_names": [], "screening": None}
    assert commands._show(report, "out") == 0
    printed = capsys.readouterr().out
    assert f"[{style}m{label} (caution): H" in printed and "Next: A" in printed
    assert first_row in printed and ("ACC" in printed) == labelled


def test_an_option_of_spaces_is_built_and_has_its_own_help():
    def search(out: str, spaces: list[Space] | None = None):
        """Search.

        Args:
            spaces: Where to search.
        """

    options = ["--out=o", "--spaces=[ibau_lightning.search.Warp]"]
    (space,) = parse_options(search, options, judged_like=clean)["spaces"]
    assert type(space) is Warp


@pytest.mark.parametrize("command", ["demo", "clean", "audit", "scan"])
def test_help_is_written_for_the_command_line(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    printed = " ".join(capsys.readouterr().out.split())
    assert "images need not be clean" in printed and f"example: ibau {command} --" in printed
    assert not any(noise in printed for noise in ("From Python", "type:", "null", "not listed"))


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--model=a"], "scan needs --data, --out."), ([*CLEAN[1:], "--wieghts=a"], "--wieghts")],
)
def test_a_missing_or_unknown_option_leads_to_the_help(options, message, capsys):
    assert main(["scan", *options]) == 2
    printed = capsys.readouterr().err
    assert message in printed and "`ibau scan --help`" in printed
