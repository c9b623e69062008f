import copy
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torchvision import models

from ibau_lightning import InputError, load_weights
from ibau_lightning.intake.registry import load_model
from ibau_lightning.models import PreActResNet18, SmallVGG, weight_files
from tests.helpers import TinyNet, same


def prefixed(state, prefix):
    return {prefix + key: value for key, value in state.items()}


def rewrite_pickle(path, old, new):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in entries.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content.replace(old, new) if name.endswith(".pkl") else content)


NUMPY_EXTRAS = {
    "bd_train": {
        "index": np.arange(4),
        "acc": np.float64(0.5),
        "paths": np.array([{}, "a"], object),
    },
    "img_size": (np.int64(32), 32, 3),
    "model_name": "preactresnet18",
}
LAYOUTS = {
    "bare": lambda state: state,
    **{
        key: lambda state, key=key: {key: state, "epoch": 3, "acc": torch.tensor(1.0)}
        for key in ("net", "model", "state_dict", "model_state_dict", "anything")
    },
    "twice_nested": lambda state: {"checkpoint": {"model": state}},
    "data_parallel": lambda state: {"net": prefixed(state, "module.")},
    "compiled": lambda state: prefixed(state, "_orig_mod.module."),
    "inner_wrapper": lambda state: {
        k.replace("features.", "features.module."): v for k, v in state.items()
    },
    "lightning": lambda state: {
        "state_dict": prefixed(state, "backbone."),
        "pytorch-lightning_version": "2",
    },
    "backdoorbench": lambda state: {"model": state, **NUMPY_EXTRAS},
    "with_optimizer": lambda state: {
        "opt": {"state": {0: {"step": torch.ones(1)}}},
        "model": state,
    },
    "double": lambda state: {key: value.double() for key, value in state.items()},
}


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_usual_layout_loads(victim, layout, zipped):
    torch.save(LAYOUTS[layout](victim.state_dict()), "w.pth", _use_new_zipfile_serialization=zipped)
    assert same(load_weights(TinyNet(), "w.pth").state_dict(), victim.state_dict())


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"numpy._core", b"numpy.core"), (b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:3")],
)
def test_files_from_numpy_1_and_from_a_gpu_load(victim, old, new):
    torch.save({"model": victim.state_dict(), **NUMPY_EXTRAS}, "w.pt")
    rewrite_pickle("w.pt", old, new)
    assert same(load_weights(TinyNet(), "w.pt").state_dict(), victim.state_dict())


@pytest.mark.parametrize("name", ["w.safetensors", "misnamed.pt"])
def test_safetensors_load_into_a_wrapped_network(victim, name):
    safetensors.torch.save_file(victim.state_dict(), name)
    assert same(
        load_weights(nn.DataParallel(TinyNet()), name).module.state_dict(), victim.state_dict()
    )


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    "save",
    [
        lambda state: torch.save({"net": state, "extra": Payload()}, "w.pt"),
        lambda state: torch.save({"net": state, "extra": np.array([Payload()])}, "w.pt"),
        lambda state: torch.save(Payload(), "w.pt", _use_new_zipfile_serialization=False),
        lambda state: Path("w.pt").write_bytes(pickle.dumps(Payload())),
        lambda state: torch.save(TinyNet(), "w.pt"),
        lambda state: torch.save({"model": TinyNet(), "acc": torch.ones(1)}, "w.pt"),
    ],
)
def test_code_in_the_file_never_runs(victim, save):
    save(victim.state_dict())
    with pytest.raises(InputError, match=r"pickle.*state_dict"):
        load_weights(TinyNet(), "w.pt")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"),
        (b"", "is empty"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"not weights at all", "not a PyTorch or safetensors file"),
    ],
)
def test_a_file_that_is_not_weights_is_named(content, message):
    Path("w.pt").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_weights(TinyNet(), "w.pt")


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
def test_a_file_cut_anywhere_is_called_truncated(victim, save):
    save(victim.state_dict(), "whole")
    whole = Path("whole").read_bytes()

    @given(st.integers(1, len(whole) - 100))
    def check(length):
        Path("cut").write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            load_weights(TinyNet(), "cut")

    check()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state.pop("classifier.bias"), "missing: 'classifier.bias'"),
        (lambda state: state.update(extra=torch.ones(1)), "unexpected: 'extra'"),
        (lambda state: state.update({"classifier.bias": torch.ones(4)}), r"shape \(4,\).*\(10,\)"),
        (lambda state: state.update({"classifier.bias": torch.full((10,), torch.nan)}), "NaN"),
        (lambda state: state.update({"classifier.bias": torch.ones(10, device="meta")}), "dense"),
        (
            lambda state: state.update({"classifier.bias": torch.ones(10, dtype=torch.int8)}),
            "dense",
        ),
        (lambda state: state.clear(), "no state dict"),
    ],
)
def test_nothing_loads_in_part(victim, change, message):
    state, network = victim.state_dict(), TinyNet()
    before = copy.deepcopy(network.state_dict())
    change(state)
    torch.save(state, "w.pt")
    with pytest.raises(InputError, match=message):
        load_weights(network, "w.pt")
    assert same(network.state_dict(), before)


def test_a_choice_between_sets_of_weights_is_never_silent(victim):
    torch.save({"ema": TinyNet().state_dict(), "model": victim.state_dict()}, "w.pt")
    with pytest.warns(UserWarning, match="several sets"):
        assert same(load_weights(TinyNet(), "w.pt").state_dict(), victim.state_dict())
    torch.save({"teacher": TinyNet().state_dict(), "student": victim.state_dict()}, "w.pt")
    with pytest.raises(InputError, match="'teacher', 'student'"):
        load_weights(TinyNet(), "w.pt")


def test_an_archive_that_unpacks_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(weight_files, "MAX_BYTES", 10_000)
    with zipfile.ZipFile("w.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("w/data/0", bytes(100_000))
    with pytest.raises(InputError, match="limit"):
        load_weights(TinyNet(), "w.pt")


@pytest.mark.parametrize(
    ("name", "make", "arguments"),
    [
        ("small_vgg", lambda: SmallVGG(43, 1, 16), {}),
        ("PreActResNet18", lambda: PreActResNet18(7), {}),
        ("squeezenet1_1", lambda: models.squeezenet1_1(num_classes=5), {}),
        (
            "googlenet",
            lambda: models.googlenet(num_classes=4, aux_logits=False, init_weights=False),
            {},
        ),
        ("torchvision.models.resnet18", lambda: models.resnet18(num_classes=6), {}),
        ("tests.helpers:TinyNet", lambda: TinyNet(3, 2), {"in_channels": 2}),
    ],
)
def test_a_named_network_takes_its_size_from_the_weights(name, make, arguments):
    state = make().state_dict()
    safetensors.torch.save_file(prefixed(state, "module."), "w")
    assert same(load_model(name, "w", arguments).state_dict(), state)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("vgg99", {}, "unknown"),
        ("no_such.Net", {}, "imported"),
        ("small_vgg", {"depth": 2}, "model_args"),
        ("small_vgg", {}, "do not fit"),
    ],
)
def test_a_wrong_network_is_named(victim, name, arguments, message):
    torch.save(victim.state_dict(), "w.pt")
    with pytest.raises(InputError, match=message):
        load_model(name, "w.pt", arguments)
