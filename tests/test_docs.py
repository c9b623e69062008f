"""The examples in the README and docs/, as written but on a short schedule."""

import inspect
import re
import shlex
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
import yaml

from ibau_lightning import IBAUModule, PoisonedDataModule, VictimModule, clean
from ibau_lightning.bench.plan import read_plan
from ibau_lightning.cli.main import main
from ibau_lightning.evidence import examination, verdict
from ibau_lightning.search import SpaceSearch
from ibau_lightning.workflows.scan_table import COLUMNS
from tests.helpers import loader, save_folders, save_picture, trainer

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A user works through these from top to bottom, so an example may need an earlier one's files.
WALKED = ["README.md", "guide.md", "scan.md", "audit.md", "own-models.md", "hub-models.md"]
IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
# Full-sized networks would take most of this file's time, and show no more about the pages.
NARROW = {"layers": [1, 1, 1, 1], "channels": [16, 16, 16, 32]}


def blocks_of(page):
    """The language and the code of each block."""
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def blocks(language):
    """Those of the pages whose examples stand alone."""
    return [
        pytest.param(code, id=f"{page.name}-{index}")
        for page in PAGES
        for index, (kind, code) in enumerate(blocks_of(page))
        if kind == language and page.name not in WALKED
    ]


@pytest.fixture(autouse=True)
def _short_schedules(monkeypatch):
    for key, value in {"rounds": 1, "steps_per_round": 1}.items():
        monkeypatch.setitem(IBAUModule.__init__.__kwdefaults__, key, value)
    monkeypatch.setattr("ibau_lightning.modules.victim._QUICK_EPOCHS", 1)
    monkeypatch.setattr("ibau_lightning.workflows.demo._VICTIM_EPOCHS", 2)
    monkeypatch.setattr("ibau_lightning.workflows.demo._DEFENCE", {})
    monkeypatch.setattr(PoisonedDataModule, "prepare_data", lambda self: None)
    monkeypatch.setitem(SpaceSearch.__init__.__kwdefaults__, "steps", 1)
    monkeypatch.setattr("ibau_lightning.models.vgg.BLOCKS", ((8, 0.0), (16, 0.0), (16, 0.0)))
    builders = {"resnet18": _narrow_resnet18}
    monkeypatch.setattr(torchvision.models, "get_model_builder", builders.__getitem__)
    monkeypatch.setattr(examination, "_STEPS", 1)
    monkeypatch.setattr(examination, "_WORK", dict.fromkeys(examination._WORK, (3, 1)))


def _narrow_resnet18(num_classes=1000):
    return timm.models.ResNet(timm.models.resnet.BasicBlock, num_classes=num_classes, **NARROW)


@pytest.fixture(scope="module")
def _resnet18(clean_bytes):
    torch.manual_seed(0)
    adam = partial(torch.optim.Adam, lr=0.005)
    module = VictimModule(_narrow_resnet18(10), optimizer=adam, **IMAGENET)
    images, labels = clean_bytes[0].repeat(8, 3, 1, 1), clean_bytes[1].repeat(8)
    trainer(max_epochs=1).fit(module, loader(images, labels, drop_last=True))
    return module.model.state_dict()


@pytest.fixture
def run_example(request, victim, clean_bytes, monkeypatch):
    """Runs a block among the files that the pages name. The network is tiny unless it is named."""
    images, labels = (each[:130] for each in clean_bytes)
    for folder in ("images", "train"):
        save_folders(images, labels, Path(folder))
    for folder, count in {"photos": 100, "traffic": 130, "new_traffic": 1}.items():
        for index in range(count):
            save_picture(images[index], Path(folder, f"{index}.png"))
    save_folders(images[:20], labels[:20], Path("bd_test_dataset"))
    save_picture(images[0], Path("pattern.png"))
    np.save("mask.npy", np.eye(16))
    Path("suspect.yaml").write_text("model: tests.helpers.TinyNet\nweights: suspect.pth\n")
    Path("configs").symlink_to(ROOT / "configs")
    monkeypatch.setattr("ibau_lightning.weights.hub_files._download", lambda name: Path("suspect"))
    # One epoch, whatever an example asks for.
    monkeypatch.setattr(VictimModule, "on_train_epoch_end", _stop, raising=False)

    def run(language, code):
        resnet18 = re.search("resnet18|suspect/", code) and request.getfixturevalue("_resnet18")
        torch.save(resnet18 or victim.state_dict(), "suspect.pth")
        if "suspect/" in code:
            _save_for_timm(resnet18)
        if language == "python":
            names = {"model": deepcopy(victim), "clean_loader": loader(*clean_bytes)}
            exec(code, names)
            assert "module" not in names or names["module"].outcome == "completed"
            assert "report" not in names or names["report"]["outcome"] == "completed"
            return names
        for command in re.findall(r"(?:^|bin/)ibau (.*)", code.replace("\\\n", " "), re.MULTILINE):
            assert main(shlex.split(command)) in ((0, 4) if "fail_on" in command else (0,)), command
        return {}

    return run


def _stop(module):
    module.trainer.should_stop = True


def _save_for_timm(state):
    config = {"input_size": (3, 16, 16), "crop_pct": 1.0}
    network = timm.create_model("resnet18", num_classes=10, pretrained_cfg_overlay=config, **NARROW)
    network.load_state_dict(state)
    timm.models.save_for_hf(network, "suspect", model_args=NARROW, safe_serialization=True)


@pytest.mark.parametrize("page", [p for p in PAGES if p.name in WALKED], ids=lambda page: page.name)
def test_a_user_can_work_through_the_page(page, run_example):
    for language, code in blocks_of(page):
        if language == "yaml":
            assert yaml.safe_load(code).keys() <= inspect.signature(clean).parameters.keys()
        elif "train_set" in (names := run_example(language, code)):
            kept = sum(row["flagged"] == "False" for row in names["rows"])
            assert len(names["train_set"]) == kept > 100
    assert list(Path("runs").glob("*/report.html"))


@pytest.mark.parametrize("code", blocks("python"))
def test_every_python_example_runs(code, run_example):
    run_example("python", code)


def test_the_pages_explain_every_verdict_and_every_column_of_the_scan():
    source = inspect.getsource(verdict)
    after_a_level = r'"(?:danger|caution|fair)",\s+(?:label=)?'
    labels = re.findall(rf'(?:[A-Z] = |{after_a_level})"([A-Z][a-z ,]+)"', source)
    assert len({*labels}) >= 9
    for page in ("guide.md", "audit.md"):
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert [label for label in labels if f"| {label} " not in text] == []
    text = (ROOT / "docs/scan.md").read_text(encoding="utf-8")
    assert [column for column in COLUMNS if f"| `{column}` |" not in text] == []


@pytest.mark.parametrize("code", [b for b in blocks("yaml") if "defenses:" in b.values[0]])
def test_the_example_benchmark_is_valid(code):
    Path("plan.yaml").write_text(code)
    kinds = [each.module.kind.__name__ for each in read_plan("plan.yaml", Path("out")).defences]
    assert kinds == ["IBAUModule", "NAD", "SAU"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_config_that_a_page_names_exists(page):
    text = page.read_text(encoding="utf-8")
    for config in re.findall(r"configs/[\w/]+\.yaml", text):
        assert (ROOT / config).is_file()
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
