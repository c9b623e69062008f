"""A downloaded model, and a heap of photographs without labels."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from ibau_lightning import InputError, audit, clean
from ibau_lightning.data.framing import Framing
from ibau_lightning.data.pool import Pool
from ibau_lightning.intake.suspect import open_suspect
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.models.classifier import Classifier
from tests.helpers import SHORT_DEFENCE, save_folders

timm = pytest.importorskip("timm")
pytestmark = pytest.mark.filterwarnings("ignore:The model calls")

CONFIG = {
    "input_size": (3, 16, 16),
    "crop_pct": 0.8,
    "interpolation": "bicubic",
    "mean": (0.4, 0.5, 0.6),
    "std": (0.2, 0.3, 0.4),
    "num_classes": 3,
    "label_names": ["n02084071", "n02121808", "n01503061"],
    "label_descriptions": {
        "n02084071": "dog, hound",
        "n02121808": "house cat",
        "n01503061": "bird",
    },
}


def picture(width, height):
    return Image.fromarray(torch.randint(256, (height, width, 3)).byte().numpy())


@pytest.fixture
def photos():
    Path("photos").mkdir()
    pictures = [picture(30 + 3 * index, 50 - index) for index in range(20)]
    for index, each in enumerate(pictures):
        each.save(f"photos/{index}.png")
    return pictures


@pytest.fixture
def suspect():
    network = timm.create_model("test_resnet", num_classes=3, pretrained_cfg_overlay=CONFIG)
    labels = {key: CONFIG[key] for key in ("label_names", "label_descriptions")}
    timm.models.save_for_hf(network, "suspect", labels, safe_serialization=True)
    return network.eval()


@pytest.mark.parametrize(("mode", "size"), [("center", (16, 16)), ("squash", (12, 20))])
def test_images_are_framed_as_timm_does(photos, mode, size):
    options = {"crop_pct": 0.875, "crop_mode": mode, "interpolation": "bicubic"}
    theirs = timm.data.create_transform((3, *size), mean=0, std=1, **options)
    ours = Framing(size, 0.875, mode == "squash", "bicubic")
    for each in photos:
        torch.testing.assert_close(ours.of_pil(each, 3), theirs(each), atol=0.015, rtol=0)


def test_the_models_files_settle_what_the_options_leave_open(suspect, photos):
    transform = timm.data.create_transform(**timm.data.resolve_data_config(model=suspect))
    expected = suspect(torch.stack([transform(each) for each in photos])).sum(0)
    for model, data in (("suspect", "photos"), (suspect, photos)):
        found = open_suspect(model, data=data)
        logits = found.classifier(found.pool.pixels(slice(None)))
        torch.testing.assert_close(logits.sum(0), expected, atol=0.002, rtol=0.002)
        assert found.pool.labels.equal(logits.argmax(1)) and not found.pool.labelled
        assert set(found.settings["sources"].values()) == {"the model"}
        assert found.class_names == {0: "dog", 1: "house cat", 2: "bird"}
    given = open_suspect("suspect", data="photos", image_size=24, std=[1] * 3, crop=False).settings
    assert (given["image_size"], given["std"], given["mean"]) == (
        [24, 24],
        [1] * 3,
        [0.4, 0.5, 0.6],
    )
    assert [k for k, v in given["sources"].items() if v == "given"] == ["image_size", "crop", "std"]
    assert "centre_crop" not in given and given["unchecked"]


def test_class_folders_go_by_wordnet_id_or_synonym_and_other_folders_are_no_labels(
    suspect, monkeypatch
):
    monkeypatch.setattr("ibau_lightning.intake.fitting.check_start", lambda *_, **__: [])
    images, labels = torch.randint(256, (18, 3, 16, 16)).byte(), torch.arange(18) % 3
    for names in (["Hound", "house-cat", "n01503061"], ["n02084071_dog", "house_cat"]):
        kept = labels < len(names)
        root = save_folders(images[kept], labels[kept], Path(names[0]), names.__getitem__)
        found = open_suspect("suspect", data=root).pool
        assert found.sha256() == Pool.gather([(images[kept] / 255, labels[kept])]).sha256()
    heap = save_folders(images, labels % 2, Path("heap"), ["Rome", "2019"].__getitem__)
    with pytest.warns(UserWarning, match="taken without labels"):
        assert not open_suspect("suspect", data=heap).pool.labelled
    (heap / "Rome").rename(heap / "dog")
    with pytest.raises(InputError, match="'2019' is not in the class list"):
        open_suspect("suspect", data=heap)


def test_a_configuration_that_the_module_has_outgrown_gives_way(victim, clean_bytes):
    victim.pretrained_cfg = timm.get_pretrained_cfg("resnet18").to_dict()
    settings = open_suspect(victim, data=[clean_bytes]).settings
    assert (settings["image_size"], settings["mean"]) == ([16, 16], None)
    with pytest.raises(InputError, match="channels"):
        open_suspect(victim, data=clean_bytes[0])


def test_the_folder_comes_back_and_is_replaced_only_if_it_is_ours(suspect, photos, monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)
    options = {"data": "photos", "progress": False, "accelerator": "cpu", "overwrite": True}
    report = clean("suspect", out="out", defense_args=SHORT_DEFENCE, **options)
    back = timm.create_model("local-dir:out/model", pretrained=True).state_dict()
    torch.testing.assert_close(back, torch.load("out/cleaned.pt"), atol=0, rtol=0)
    assert not back["fc.weight"].equal(suspect.fc.weight) and not report["settings"]["labelled"]
    with pytest.raises(InputError, match="would be overwritten"):
        clean("local-dir:out/model", out="out", **options)
    Path("mine/model").mkdir(parents=True)
    with pytest.raises(InputError, match="never replaced"):
        clean("suspect", out="mine", **options)
    monkeypatch.setattr("ibau_lightning.workflows.audit.gather_evidence", None)
    with pytest.raises(TypeError):
        audit("suspect", out="mine", **options)
    assert Path("mine/model").exists()


def any_size(channels=3):
    return Classifier(nn.Sequential(nn.Conv2d(channels, 3, 1), nn.AdaptiveAvgPool2d(1)))


def test_photographs_never_load_at_their_own_size():
    ramp = Image.linear_gradient("L").resize((2000, 1200)).convert("RGB")
    Path("d").mkdir()
    ramp.save("d/ramp.jpg")
    for data in ("d", [ramp], [np.array(ramp.resize((800, 600)))]):
        with pytest.warns(UserWarning, match="brought to 224"):
            pixels = UserData(any_size(), None, None).read(data).pool.pixels(slice(None))
        expected = torch.linspace(0, 1, 224)[:, None].expand(1, 3, -1, 224)
        torch.testing.assert_close(pixels, expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_16_bit_files_are_scaled_by_the_depth_of_the_whole_set(bits):
    shades = torch.rand(6, 16, 16) * torch.tensor([1, 1, 0.5, 0.2, 0.05, 0.01]).view(6, 1, 1)
    values = (shades * (2**bits - 1)).round().numpy().astype(np.uint16)
    Path("d").mkdir()
    for index, each in enumerate(values):
        Image.fromarray(each).save(f"d/{index}.{'png' if index % 2 else 'tif'}")
    np.savez("d.npz", values)
    for data in ("d", "d.npz", list(map(Image.fromarray, values))):
        found = UserData(any_size(1), None, None).read(data).pool.pixels(slice(None))
        torch.testing.assert_close(
            found.amax((1, 2, 3)).sort()[0], shades.amax((1, 2)).sort()[0], atol=0.001, rtol=0
        )


def test_a_network_that_was_trained_on_the_dark_values_keeps_them(victim, clean_bytes):
    images, labels = clean_bytes
    data = [((images.int() * 16).to(torch.uint16), labels)]
    with pytest.warns(UserWarning, match="taken as 12-bit"):
        assert open_suspect(victim, data=data).settings["white"] == 4095
        assert "white" not in open_suspect(victim, data=data, mean=[0], std=[1 / 16]).settings
