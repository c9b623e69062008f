"""The examples in the README and docs/, as written but on a short schedule."""

import re
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
import yaml

from ibau_lightning import IBAUModule, PoisonedDataModule, VictimModule
from ibau_lightning.bench.plan import read_plan
from ibau_lightning.cli.main import main
from ibau_lightning.evidence import examination
from ibau_lightning.search import SpaceSearch
from tests.helpers import TinyNet, loader, save_folders, save_picture, trainer

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}


def blocks(language):
    return [
        pytest.param(code, id=f"{page.name}-{index}")
        for page in PAGES
        for index, code in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        )
    ]


@pytest.fixture(autouse=True)
def _short_schedules(monkeypatch):
    for key, value in {"rounds": 1, "steps_per_round": 1}.items():
        monkeypatch.setitem(IBAUModule.__init__.__kwdefaults__, key, value)
    monkeypatch.setitem(SpaceSearch.__init__.__kwdefaults__, "steps", 1)
    monkeypatch.setattr(examination, "_STEPS", 1)
    monkeypatch.setattr(examination, "_WORK", dict.fromkeys(examination._WORK, (3, 1)))


@pytest.fixture(scope="module")
def _resnet18(clean_bytes):
    torch.manual_seed(0)
    adam = partial(torch.optim.Adam, lr=0.001)
    module = VictimModule(torchvision.models.resnet18(num_classes=10), optimizer=adam, **IMAGENET)
    images = loader(clean_bytes[0].expand(-1, 3, -1, -1), clean_bytes[1], drop_last=True)
    trainer(max_steps=25).fit(module, images)
    return module.model.state_dict()


@pytest.fixture
def users_files(_resnet18, clean_bytes):
    images, labels = clean_bytes[0][:100], clean_bytes[1][:100]
    torch.save(_resnet18, "suspect.pth")
    save_folders(images, labels, Path("images"))
    save_folders(images[:20], labels[:20], Path("bd_test_dataset"))
    save_picture(images[0], Path("pattern.png"))
    np.save("mask.npy", np.eye(16))
    options = {"model": "resnet18", "weights": "suspect.pth", "data": "images/"} | IMAGENET
    Path("suspect.yaml").write_text(yaml.safe_dump(options))


@pytest.mark.parametrize("code", blocks("python"))
def test_every_python_example_runs(code, request, monkeypatch, victim, clean_bytes):
    monkeypatch.setattr(PoisonedDataModule, "prepare_data", lambda self: None)
    monkeypatch.setattr("ibau_lightning.modules.victim._QUICK_EPOCHS", 1)
    torch.save(victim.state_dict(), "suspect.pth")
    if "resnet18" in code:
        request.getfixturevalue("users_files")
    names = {"model": TinyNet(), "clean_loader": loader(*clean_bytes)}
    exec(code, names)
    assert all(v.outcome == "completed" for k, v in names.items() if k == "module")
    assert "report" not in names or names["report"]["outcome"] == "completed"


@pytest.mark.parametrize(
    "code", [b for b in blocks("bash") if re.match("ibau (clean|audit)", b.values[0])]
)
def test_every_clean_command_runs(code, users_files, _resnet18):
    if "suspect/" in code:
        config = {"input_size": (3, 16, 16), "crop_pct": 1.0}
        network = timm.create_model("resnet18", num_classes=10, pretrained_cfg_overlay=config)
        network.load_state_dict(_resnet18)
        timm.models.save_for_hf(network, "suspect", safe_serialization=True)
        Path("photos").mkdir()
        for index, file in enumerate(sorted(Path("images").rglob("*.png"))):
            file.rename(f"photos/{index}.png")
    for command in code.replace("\\\n", " ").splitlines():
        assert main(shlex.split(command)[1:]) in ((0, 4) if "fail_on" in command else (0,))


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
