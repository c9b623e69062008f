"""timm and transformers folders, in and out. The models are tiny, and built from configs."""

import json
import socket
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import transformers
from PIL import Image
from torch import nn

from ibau_lightning import InputError
from ibau_lightning.weights import libraries
from ibau_lightning.weights.facts import facts_of
from ibau_lightning.weights.hub import is_hub_model, open_hub_model
from tests.helpers import TinyNet, same
from tests.tiny_transformers import tiny_transformer


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("It went online.")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)


def edit(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


def layout(folder):
    def read(path):
        return torch.load(path) if path.suffix == ".bin" else safetensors.torch.load_file(path)

    files = [p for p in Path(folder).iterdir() if p.suffix in (".bin", ".safetensors")]
    return {p.name: {key: (v.dtype, v.shape) for key, v in read(p).items()} for p in files}


def cleaned_and_saved():
    hub = open_hub_model("in")
    with torch.no_grad():
        for parameter in hub.network.parameters():
            parameter.add_(torch.rand_like(parameter))
    hub.save(Path("out"))
    assert layout("out") == layout("in")
    assert {p.name for p in Path("out").iterdir()} == {p.name for p in Path("in").iterdir()}
    dtypes = {kind for shard in layout("in").values() for kind, _ in shard.values()}
    assert {parameter.dtype for parameter in hub.network.parameters()} <= dtypes
    return hub.network.float().state_dict()


def loaded_by_transformers(folder):
    kind = transformers.AutoModelForImageClassification
    return kind.from_pretrained(folder, dtype=torch.float32, use_kernels=False)


def save_timm(safe=True, dtype=torch.float32, **config):
    network = timm.create_model("test_resnet", num_classes=3).to(dtype)
    timm.models.save_for_hf(network, "in", model_config=config, safe_serialization=safe)
    return network


@pytest.mark.parametrize(
    ("family", "dtype", "shard"),
    [
        ("ViT", torch.float16, "2KB"),
        ("Segformer", torch.float32, "1GB"),
        ("Swin", torch.bfloat16, "1GB"),
        ("ResNet", torch.float32, "1GB"),
    ],
)
def test_a_transformers_folder_comes_back_in_its_own_keys_shards_and_type(family, dtype, shard):
    source = tiny_transformer(family).to(dtype)
    source.save_pretrained("in", max_shard_size=shard)
    assert (len(layout("in")) > 1) == (shard == "2KB")
    assert same(open_hub_model("in").network.state_dict(), source.state_dict())
    assert same(cleaned_and_saved(), loaded_by_transformers("out").state_dict())


def test_tied_weights_stay_tied_and_are_stored_once(monkeypatch):
    tied = {"vit.layernorm.weight": "vit.layers.0.layernorm_after.weight"}
    monkeypatch.setattr(transformers.ViTForImageClassification, "_tied_weights_keys", tied)
    source = tiny_transformer("ViT", tie_word_embeddings=True)
    source.save_pretrained("in")
    assert len(layout("in")["model.safetensors"]) == len(source.state_dict()) - 1
    assert same(cleaned_and_saved(), loaded_by_transformers("out").state_dict())


@pytest.mark.parametrize(("safe", "dtype"), [(True, torch.float16), (False, torch.float32)])
def test_a_timm_folder_comes_back_as_it_came(safe, dtype):
    source = save_timm(safe, dtype)
    assert same(open_hub_model("local-dir:in").network.state_dict(), source.state_dict())
    state = cleaned_and_saved()
    assert same(state, timm.create_model("local-dir:out", pretrained=True).state_dict())


def test_a_timm_model_that_transformers_saved_loads_back_there():
    config = transformers.TimmWrapperConfig(architecture="test_resnet", num_labels=3)
    config.pretrained_cfg = timm.get_pretrained_cfg("test_resnet").to_dict()
    source = transformers.TimmWrapperForImageClassification(config)
    source.save_pretrained("in")
    assert same(cleaned_and_saved(), loaded_by_transformers("out").timm_model.state_dict())


def test_weights_that_the_library_would_not_load_are_named_and_not_passed_on():
    save_timm("both")
    with pytest.warns(UserWarning, match="'pytorch_model.bin'.*neither examined nor cleaned"):
        hub = open_hub_model("in")
    Path("out").mkdir()
    Path("out/pytorch_model.bin").write_text("from an earlier run")
    hub.save(Path("out"))
    assert set(layout("out")) == {"model.safetensors"} == set(hub.sha256) - {"config.json"}


@pytest.mark.filterwarnings("ignore:.*neither examined")
def test_a_config_that_names_other_weights_is_followed_as_transformers_follows_it():
    tiny_transformer("ViT").save_pretrained("in")
    tiny_transformer("ViT").save_pretrained("other")
    Path("other/model.safetensors").rename("in/second.safetensors")
    edit("in/config.json", transformers_weights="second.safetensors")
    assert same(
        open_hub_model("in").network.state_dict(), loaded_by_transformers("in").state_dict()
    )


def test_code_in_the_folder_or_on_the_hub_is_neither_run_nor_passed_on():
    tiny_transformer("ViT").save_pretrained("in")
    transformers.ViTImageProcessor(size=16).save_pretrained("in")
    Path("in/planted.py").write_text(f"open({str(Path('ran').resolve())!r}, 'w')")
    classes = ("AutoConfig", "AutoModelForImageClassification", "AutoImageProcessor")
    auto_map = dict.fromkeys(classes, "planted.Class")
    edit("in/config.json", auto_map=auto_map, _attn_implementation="someone/kernel")
    edit("in/preprocessor_config.json", auto_map=auto_map)
    with pytest.warns(UserWarning, match="code of its own"):
        open_hub_model("in").save(Path("out"))
    assert not any(b"planted" in path.read_bytes() for path in Path("out").iterdir())
    edit("in/config.json", model_type="planted")
    with pytest.raises(InputError, match="never run"):
        open_hub_model("in")
    assert not Path("ran").exists()


def index_of(name):
    Path("in/model.safetensors").rename("model.safetensors")
    Path("in/model.safetensors.index.json").write_text(json.dumps({"weight_map": {"a": name}}))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path("in/config.json").unlink(), "no config.json"),
        (lambda: Path("in/config.json").write_text("{"), "not valid JSON"),
        (lambda: Path("in/config.json").write_text("{}"), "neither timm's"),
        (lambda: Path("in/model.safetensors").unlink(), "no weights"),
        (lambda: Path("in/adapter_config.json").touch(), "adapter"),
        (lambda: edit("in/config.json", quantization_config={"bits": 4}), "quantised"),
        (lambda: edit("in/config.json", id2label={"0": "a", "1": "b"}), "classifier.bias"),
        (lambda: edit("in/config.json", hidden_size="wide"), "cannot be built"),
        (lambda: tiny_transformer("ViT").vit.save_pretrained("in"), "trained to classify"),
        (lambda: index_of("../model.safetensors"), "beside its config"),
        (lambda: index_of("gone.safetensors"), "gone.safetensors does not exist"),
        (lambda: save_timm() and edit("in/config.json", model_args={"num_classes": 4}), "leave"),
    ],
)
def test_a_faulty_folder_is_refused_with_its_cause(spoil, message):
    tiny_transformer("ViT").save_pretrained("in")
    spoil()
    with pytest.raises(InputError, match=message):
        open_hub_model("in")


def test_a_missing_library_is_named(monkeypatch):
    save_timm()
    monkeypatch.setattr(libraries, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"timm is not installed.*pip install timm"):
        open_hub_model("in")


def test_only_a_hub_name_is_downloaded(monkeypatch):
    source, asked = save_timm(safe=False), []

    def download(name, revision, **_):
        asked.append((name, revision))
        return "in"

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    assert same(open_hub_model("hf-hub:a/b@v1").network.state_dict(), source.state_dict())
    assert set(asked) == {("a/b", "v1")}
    with pytest.raises(InputError, match=r"does not exist.*write hf-hub:a/b"):
        open_hub_model("a/b")
    Path("resnet18").mkdir()
    assert all(map(is_hub_model, ("in", Path("in"), "./resnet18", "a/b", "hf-hub:a/b")))
    assert not any(map(is_hub_model, ("resnet18", "nets.Net", "in/config.json", source)))


@pytest.mark.parametrize(
    ("family", "settings", "crop", "squash", "bgr"),
    [
        ("ViT", {"size": 56, "resample": 2}, 1, True, False),
        ("ConvNext", {"size": {"shortest_edge": 56}, "crop_pct": 0.875}, 0.875, False, False),
        ("DeiT", {"size": 64, "crop_size": 56}, 0.875, True, False),
        ("MobileViT", {"size": {"shortest_edge": 70}, "crop_size": 56}, 0.8, False, True),
        ("EfficientNet", {"size": 56, "rescale_offset": True}, 1, True, False),
    ],
)
def test_the_facts_repeat_what_the_processor_does(family, settings, crop, squash, bgr):
    tiny_transformer("ViT").save_pretrained("in")
    processor = getattr(transformers, f"{family}ImageProcessor")(**settings)
    processor.save_pretrained("in")
    facts = open_hub_model("in").facts
    assert (facts.image_size, facts.crop, facts.squash, facts.bgr) == ((56, 56), crop, squash, bgr)
    assert facts.interpolation == Image.Resampling(processor.resample).name.lower()
    colour = np.array([200, 90, 10])
    expected = processor(Image.new("RGB", (80, 60), tuple(colour)))["pixel_values"][0][:, 0, 0]
    ours = ((colour[::-1] if bgr else colour) / 255 - facts.mean) / facts.std
    assert np.allclose(ours, expected, atol=1e-3)
    assert facts_of(loaded_by_transformers("in")) == facts


def test_imagenets_classes_go_by_their_ids_and_synonyms():
    facts = facts_of(timm.create_model("test_resnet"))
    assert facts.synonyms[0] == ("n01440764", "tench, Tinca tinca", "tench", "Tinca tinca")
    assert facts.class_names[0] == "tench" and len(set(facts.class_names)) == 1000
    assert (facts.image_size, facts.crop, facts.mean) == ((160, 160), 0.95, (0.5, 0.5, 0.5))
    labels = {index: each[1] for index, each in enumerate(facts.synonyms)}
    assert facts_of(tiny_transformer("ViT", id2label=labels)).synonyms == facts.synonyms


def test_a_module_says_only_what_it_knows():
    save_timm(label_names=["a", "b", "c"], label_descriptions={"a": "ant, emmet"})
    assert open_hub_model("in").facts.class_names == ["ant", "b", "c"]
    resized = facts_of(timm.create_model("test_vit", num_classes=3, img_size=32, in_chans=1))
    assert (resized.class_names, resized.image_size, resized.channels) == (None, (32, 32), 1)
    bare = facts_of(tiny_transformer("ViT"))
    assert (bare.class_names, bare.image_size, bare.mean) == (None, (16, 16), None)
    assert facts_of(TinyNet()) is None and facts_of(nn.Identity()) is None
