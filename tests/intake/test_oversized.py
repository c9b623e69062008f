"""Oversized input is refused at once, or read a little at a time."""

from pathlib import Path

import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st

from ibau_lightning import InputError
from ibau_lightning.cli.main import main
from ibau_lightning.data.framing import Framing
from ibau_lightning.data.images import ArrayImages
from ibau_lightning.intake.suspect import open_suspect
from ibau_lightning.intake.yaml_limits import check_yaml_size
from ibau_lightning.weights.hub import open_hub_model
from tests.helpers import loader
from tests.tiny_transformers import tiny_transformer
from tests.weights.test_hub import edit, save_timm


@pytest.mark.parametrize(
    ("file", "changes"),
    [
        ("config", {"num_labels": 1e9}),
        ("config", {"num_labels": 10**9}),
        ("config", {"num_hidden_layers": 10**6}),
        ("config", {"num_hidden_layers": 900}),
        ("config", {"intermediate_size": 10**9}),
        ("config", {"image_size": 8000, "patch_size": 1}),
        ("preprocessor_config", {"size": {"height": 10**6, "width": 10**6}}),
        ("preprocessor_config", {"crop_pct": 1e-6}),
    ],
)
def test_a_transformers_config_is_compared_with_its_weights_first(file, changes):
    tiny_transformer("ViT").save_pretrained("in")
    transformers.ViTImageProcessor(size=16).save_pretrained("in")
    edit(f"in/{file}.json", **changes)
    with pytest.raises(InputError, match=f"{file}.json asks for"):
        open_hub_model("in")


@pytest.mark.parametrize(
    "changes",
    [
        {"num_classes": 10**9},
        {"model_args": {"layers": [10**6, 1, 1, 1]}},
        {"model_args": {"channels": [10**6] * 4}},
        {"architecture": "vit_gigantic_patch14_224"},
    ],
)
def test_so_is_a_timm_config(changes):
    save_timm()
    edit("in/config.json", **changes)
    with pytest.raises(InputError, match=r"config\.json asks for"):
        open_hub_model("in")


YAML_BOMBS = {
    "flow": "model_args: " + "[" * 1000 + "]" * 1000,
    "block": "".join(f"{' ' * depth}a:\n" for depth in range(1000)),
    "json": '{\n\t"a": ' * 1000 + "1" + "}" * 1000,
    "loop": "model_args: &a [*a]",
    "chain": "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(1000)),
    "wide": "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30)),
}


@pytest.mark.parametrize("bomb", YAML_BOMBS)
@pytest.mark.parametrize("command", [["audit"], ["fit"], ["bench", "--out=out"]])
def test_a_config_that_is_too_deep_is_refused(command, bomb, capsys):
    Path("c.yaml").write_text(YAML_BOMBS[bomb])
    assert main([*command, "--config=c.yaml"]) == 2
    assert "c.yaml is nested more than" in capsys.readouterr().err


def test_so_is_an_option_and_a_config_that_an_option_names(capsys):
    Path("c.yaml").write_text(YAML_BOMBS["block"])
    assert main(["audit", "--model_args", YAML_BOMBS["flow"]]) == 2
    assert main(["fit", "--model=c.yaml"]) == 2
    assert capsys.readouterr().err.count("nested more than") == 2


@given(st.integers(1, 40))
def test_ordinary_depths_and_aliases_pass(depth):
    check_yaml_size("[" * depth + "]" * depth, "text")
    check_yaml_size("a: &a {b: [1, 2]}\nc: {<<: *a}\nd: [*a, *a]", "text")


@pytest.mark.parametrize(("side", "count"), [(32, 64), (1024, 4), (2048, 1)])
def test_a_batch_is_bounded_in_bytes(side, count):
    pixels = torch.zeros((), dtype=torch.uint8).expand(100, 3, side, side)
    assert len(next(ArrayImages(pixels, torch.zeros(100)).batches())[0]) == count


def test_a_lack_of_memory_while_reading_names_the_image_size(victim, clean_bytes, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(Framing, "of_pixels", exhausted)
    with pytest.raises(InputError, match="lower --image_size"):
        open_suspect(victim, data=loader(*clean_bytes), image_size=17)
