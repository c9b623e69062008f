"""The model that is examined is the user's, and the one that is written is the one scored."""

import copy
import json
import shutil
from fnmatch import fnmatch
from pathlib import Path

import pytest
import safetensors.torch
import timm
import torch
import transformers
from PIL import Image
from torch import nn

from ibau_lightning import InputError, audit, clean
from ibau_lightning.intake.suspect import open_suspect
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.weights.facts import facts_of
from ibau_lightning.weights.hub import HubModel, open_hub_model
from ibau_lightning.weights.loading import save_weights
from ibau_lightning.weights.reloading import check_written
from tests.helpers import SHORT_DEFENCE, TinyNet, loader, same, short_defence, trainer
from tests.tiny_transformers import tiny_transformer
from tests.weights.test_hub import edit, save_timm

pytestmark = pytest.mark.filterwarnings("ignore:The model calls", "ignore:.*neither examined")
QUICK = {"out": "out", "progress": False, "accelerator": "cpu", "effort": "quick"}


@pytest.fixture(autouse=True)
def _short_search(monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)


@pytest.fixture
def photos():
    cells = torch.randint(256, (12, 5, 5, 3)).byte().numpy()
    return [Image.fromarray(each).resize((30 + 3 * i, 50 - i)) for i, each in enumerate(cells)]


@pytest.fixture
def few(clean_bytes):
    return loader(clean_bytes[0][:40], clean_bytes[1][:40])


class SelfMerging(nn.Linear):
    """A low-rank update that `eval()` adds to the weight, and `train()` takes away again."""

    def __init__(self):
        super().__init__(256, 10)
        self.down = nn.Parameter(torch.randn(2, 256) / 20)
        self.up = nn.Parameter(torch.randn(10, 2) / 20)
        self.weight.requires_grad = self.merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()
            self.merged = not mode
        return super().train(mode)

    def forward(self, features):
        update = 0 if self.merged else features @ self.down.T @ self.up.T
        return super().forward(features) + update


def with_lora(source=None):
    network = TinyNet()
    network.classifier = SelfMerging()
    if source:
        network.load_state_dict(source.state_dict(), strict=False)
    return network


@pytest.mark.parametrize("training", [True, False])
def test_an_audit_changes_no_weight_of_a_self_merging_layer(training, victim, few):
    network = with_lora(victim).train(training)
    before = copy.deepcopy(network.state_dict())
    audit(network, data=few, **QUICK)
    assert same(network.state_dict(), before) and network.classifier.merged != training


def test_nor_does_it_leave_what_a_forward_pass_changed(victim, few):
    def clamp(layer, _):
        layer.bias.data.clamp_(min=0)

    victim.classifier.register_forward_pre_hook(clamp)
    before = copy.deepcopy(victim.state_dict())
    audit(victim, data=few, **QUICK)
    assert same(victim.state_dict(), before)


def test_a_self_merging_layer_is_cleaned_and_merges_once_when_it_is_loaded(victim, few):
    network, pixels = with_lora(victim).eval(), torch.rand(4, 1, 16, 16)
    update = network.classifier.up.clone()
    clean(network, data=few, defense_args=SHORT_DEFENCE, **QUICK)
    fresh = with_lora()
    fresh.load_state_dict(torch.load("out/cleaned.pt"))
    torch.testing.assert_close(fresh.eval()(pixels), network.eval()(pixels))
    assert not fresh.classifier.up.equal(update)


def test_validation_within_a_fit_merges_nothing(victim, few):
    network = with_lora(victim).eval()
    trainer().fit(short_defence(network), few, few)
    assert not network.classifier.merged
    torch.testing.assert_close(network.classifier.weight, victim.classifier.weight)


def test_weights_that_load_to_another_model_are_withheld(victim, few):
    def drift(network, _):
        network.classifier.bias.data[0] += 1

    victim.register_load_state_dict_post_hook(drift)
    with pytest.raises(InputError, match=r"cleaned.pt.*other logits"):
        clean(victim, data=few, defense_args=SHORT_DEFENCE, **QUICK)
    assert not Path("out/cleaned.pt").exists() and not Path("out/report.json").exists()


def test_a_folder_that_loads_to_another_model_is_withheld(photos, monkeypatch):
    tiny_transformer("ViT").save_pretrained("in")
    transformers.ViTImageProcessor(size=16).save_pretrained("in")
    monkeypatch.setattr(HubModel, "save", lambda self, folder: shutil.copytree("in", folder))
    with pytest.raises(InputError, match=r"'model'.*other logits"):
        clean("in", data=photos, defense_args=SHORT_DEFENCE, **QUICK)
    assert not Path("out/model").exists()


@pytest.mark.parametrize("wrap", [nn.DataParallel, torch.jit.script, nn.Module.half])
def test_the_check_leaves_the_network_as_it_was(wrap, victim):
    network = wrap(victim.train())
    before = copy.deepcopy(network.state_dict())
    save_weights(network, Path("w.pt"))
    check_written(Classifier(network), torch.rand(2, 1, 16, 16), Path("w.pt"))
    assert same(network.state_dict(), before) and network.training


def test_a_16_bit_file_given_with_a_module_comes_back_in_16_bits(victim, few):
    torch.save(victim.half().state_dict(), "half.pt")
    network = TinyNet()
    clean(network, "half.pt", data=few, defense_args=SHORT_DEFENCE, **QUICK)
    written = torch.load("out/cleaned.pt")["classifier.weight"]
    assert (written.dtype, network.classifier.weight.dtype) == (torch.half, torch.float32)
    assert written.float().equal(network.classifier.weight)


def test_only_plain_documents_within_the_folder_are_copied():
    save_timm()
    Path("in/model.safetensors").rename("in/LICENSE.safetensors")
    copied = ["LICENCE", "LICENSE-APACHE-2.0.txt", "NOTICE", "license.md"]
    for name in (*(f"in/{each}" for each in copied), "in/LICENSE.py", "secret"):
        Path(name).write_text("text")
    Path("in/README.md").unlink(missing_ok=True)
    Path("in/README.md").symlink_to(Path("secret").resolve())
    with pytest.warns(UserWarning, match="will not have 'LICENSE.py', 'README.md'"):
        hub = open_hub_model("in")
    hub.network.fc.bias.data += 1
    hub.save(Path("out"))
    names = {path.name for path in Path("out").iterdir()}
    assert names == {*copied, "config.json", "LICENSE.safetensors"}
    loaded = timm.create_model("local-dir:out", pretrained=True)
    assert same(loaded.state_dict(), hub.network.state_dict())


@pytest.mark.parametrize("named", [None, "ema.safetensors", "ema.bin", "other.pt"])
def test_a_hub_name_gives_the_file_that_timm_downloads(named, monkeypatch):
    from huggingface_hub.errors import EntryNotFoundError

    save_timm(safe=False)
    other = timm.create_model("test_resnet", num_classes=3)
    safetensors.torch.save_model(other, "in/ema.safetensors")
    torch.save(timm.create_model("test_resnet", num_classes=3).state_dict(), "in/other.pt")
    declared = json.loads(Path("in/config.json").read_text())["pretrained_cfg"]
    edit("in/config.json", pretrained_cfg=declared | {"hf_hub_filename": named})
    Path("cache").mkdir()

    def snapshot(name, allow_patterns, **_):
        for path in Path("in").iterdir():
            if any(fnmatch(path.name, pattern) for pattern in allow_patterns):
                shutil.copy(path, "cache")
        return "cache"

    def one_file(repo_id, filename, **_):
        if not Path("in", filename).exists():
            raise EntryNotFoundError(filename)
        return f"in/{filename}"

    monkeypatch.setattr("huggingface_hub.snapshot_download", snapshot)
    monkeypatch.setattr("timm.models._hub.hf_hub_download", one_file)
    hub, theirs = open_hub_model("hf-hub:a/b"), timm.create_model("hf-hub:a/b", pretrained=True)
    assert same(hub.network.state_dict(), theirs.state_dict())
    hub.save(Path("out"))
    assert same(
        timm.create_model("local-dir:out", pretrained=True).state_dict(), theirs.state_dict()
    )


def inputs_of(suspect):
    pixels = suspect.pool.as_loaded().load(torch.arange(len(suspect.pool)))
    return suspect.classifier.normalisation.apply(pixels)


@pytest.mark.parametrize(("share", "mode"), [(1.15, "center"), (1.15, "squash"), (0.9, "border")])
def test_the_network_gets_the_input_that_timm_gives_it(share, mode, photos):
    declared = {"input_size": (3, 32, 32), "crop_pct": share, "crop_mode": mode}
    network = timm.create_model("test_resnet", num_classes=3, pretrained_cfg_overlay=declared)
    transform = timm.data.create_transform(**timm.data.resolve_data_config(model=network))
    expected = torch.stack([transform(each) for each in photos])
    torch.testing.assert_close(
        inputs_of(open_suspect(network, data=photos)), expected, atol=1e-3, rtol=0
    )


class Wrapper(nn.Module):
    def __init__(self, inner, before=lambda pixels: pixels, after=lambda output: output.logits):
        super().__init__()
        self.inner, self.before, self.after = inner, before, after

    def forward(self, pixels):
        return self.after(self.inner(pixel_values=self.before(pixels)))


def test_mean_and_std_hold_through_any_wrapper_that_does_not_normalise(photos):
    tiny_transformer("ViT", id2label=dict(enumerate("abc"))).save_pretrained("in")
    transformers.ViTImageProcessor(size=16).save_pretrained("in")
    inner = transformers.AutoModelForImageClassification.from_pretrained("in")
    for wrapped in (nn.DataParallel(inner), nn.Sequential(Wrapper(inner))):
        assert facts_of(wrapped) == facts_of(inner)
    assert open_suspect(nn.DataParallel(inner), data=photos).settings["mean"] == [0.5] * 3
    new_head = facts_of(Wrapper(inner, after=lambda output: output.logits[:, :2]))
    assert (new_head.mean, new_head.class_names) == ((0.5,) * 3, None)
    normalising = facts_of(Wrapper(inner, lambda pixels: 2 * pixels - 1))
    assert (normalising.mean, normalising.class_names) == (None, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("settings", "processor", "doubt"),
    [
        ({}, None, "mean and std are unknown"),
        ({"problem_type": "multi_label_classification"}, {"size": 16}, "single-label"),
        ({}, {"size": {"shortest_edge": 16}}, "not square"),
    ],
)
def test_what_cannot_be_followed_is_warned_of_and_noted(settings, processor, doubt, photos):
    tiny_transformer("ResNet", **settings).save_pretrained("in")
    if processor:
        transformers.ViTImageProcessor(**processor).save_pretrained("in")
    with pytest.warns(UserWarning, match=doubt):
        suspect = open_suspect("in", data=photos)
    assert any(doubt in each for each in suspect.settings["start_warnings"])


@pytest.mark.parametrize(
    ("output", "noted"),
    [
        (lambda net, features, logits: (logits, net.second(features)), True),
        (lambda net, features, logits: {"logits": logits, "x": net.wide(features)}, True),
        (lambda net, features, logits: (logits, logits[:, :3] + 1), True),
        (lambda net, features, logits: (features, logits, logits.softmax(1)), False),
        (lambda net, features, logits: {"logits": logits, "features": features}, False),
    ],
)
def test_a_second_head_is_noted_and_features_are_not(output, noted, victim, few):
    class Heads(TinyNet):
        def forward(self, images):
            features = self.features(images).flatten(1)
            return output(self, features, self.classifier(features))

    victim.__class__, victim.second, victim.wide = Heads, nn.Linear(256, 10), nn.Linear(256, 256)
    warned = open_suspect(victim, data=few).settings.get("start_warnings", [])
    assert any("2 heads" in each for each in warned) == noted
