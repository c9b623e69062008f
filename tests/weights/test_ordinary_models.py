"""Ordinary networks and files work, or are refused for the true cause."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import timm
import torch
import torchvision
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from ibau_lightning import InputError, load_weights
from ibau_lightning.intake.registry import load_model
from ibau_lightning.intake.suspect import open_suspect
from tests.helpers import TinyNet, cleaned, loader, same


def timm_pair():
    options = {"num_classes": 10, "in_chans": 1, "img_size": 16, "depth": 1, "patch_size": 8}
    plain, saving = (timm.create_model("test_vit", **options) for _ in range(2))
    saving.set_grad_checkpointing()
    return plain, saving


def densenet_pair():
    pair = [torchvision.models.DenseNet(4, (2,), 8, 1, 0, 10, on) for on in (False, True)]
    for network in pair:
        network.features.conv0 = nn.Conv2d(1, 8, 3)
    return pair


def reentrant_pair():
    class Saving(TinyNet):
        def forward(self, images):
            return checkpoint(super().forward, images, use_reentrant=True)

    return TinyNet(), Saving()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [timm_pair, densenet_pair, reentrant_pair])
def test_activation_checkpointing_changes_nothing(make, clean_bytes):
    (plain, saving), few = make(), loader(clean_bytes[0][:40], clean_bytes[1][:40])
    saving.load_state_dict(plain.state_dict())
    found = cleaned(saving, few)
    assert same(found, cleaned(plain, few)) and not same(found, plain.state_dict())
    assert checkpoint is torch.utils.checkpoint.checkpoint
    assert checkpoint.__name__ == "checkpoint"


def test_dropout_that_stays_on_is_named_as_the_cause(victim, clean_bytes):
    victim.features.register_forward_hook(lambda layer, inputs, output: F.dropout(output, 0.1))
    with pytest.raises(InputError, match=r"random in eval mode.*training=self.training"):
        open_suspect(victim, data=loader(*clean_bytes))


def test_an_adapter_is_told_to_be_merged_however_it_is_given():
    Path("lora").mkdir()
    Path("lora/adapter_config.json").write_text("{}")
    file = "lora/adapter_model.safetensors"
    safetensors.torch.save_file({"base_model.model.fc.lora_A.weight": torch.ones(2, 2)}, file)
    for model, weights in (("lora", None), (TinyNet(), "lora"), ("small_vgg", file)):
        with pytest.raises(InputError, match="merge_and_unload"):
            open_suspect(model, weights, data=[])


def tied():
    network = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 3))
    network[2].weight = network[0].weight
    return network


@pytest.mark.parametrize("dropped", ["0.weight", "2.weight"])
def test_a_tied_weight_needs_only_one_of_its_keys(dropped):
    source = tied().state_dict()
    state = {f"model.{key}": value for key, value in source.items() if key != dropped}
    safetensors.torch.save_file(state, "w.safetensors")
    assert same(load_weights(tied(), "w.safetensors").state_dict(), source)
    with pytest.raises(InputError, match=f"missing: '{dropped}'"):
        load_weights(nn.Sequential(*(nn.Linear(3, 3) for _ in range(3))), "w.safetensors")


def test_an_index_of_shards_loads_them_all(victim):
    state, index = victim.state_dict(), Path("model.safetensors.index.json")
    homes = {key: f"{number % 2}.safetensors" for number, key in enumerate(state)}
    for name in set(homes.values()):
        safetensors.torch.save_file({k: v for k, v in state.items() if homes[k] == name}, name)
    index.write_text(json.dumps({"weight_map": homes}))
    assert same(load_weights(TinyNet(), index).state_dict(), state)
    for content, fault in (({"weight_map": {"a": "../w.pt"}}, "beside"), ([], "not an index")):
        index.write_text(json.dumps(content))
        with pytest.raises(InputError, match=fault):
            load_weights(TinyNet(), index)


@pytest.mark.filterwarnings("ignore:The weights have a new head")
@pytest.mark.parametrize("dropout", [False, True])
def test_auxiliary_heads_may_keep_their_1000_classes(dropout):
    source, head = torchvision.models.googlenet(init_weights=False), nn.Linear(1024, 3)
    source.fc = nn.Sequential(nn.Dropout(), head) if dropout else head
    torch.save(source.state_dict(), "w.pt")
    with pytest.warns(UserWarning, match="transform_input"):
        assert same(load_model("googlenet", "w.pt", {}).state_dict(), source.state_dict())
