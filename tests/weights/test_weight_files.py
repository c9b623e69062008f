"""Weight files as other libraries write them, and as an attacker would."""

import argparse
import collections
import contextlib
import enum
import io
import pickle
import random
import sys
import time
import tracemalloc
import zipfile
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.optim.swa_utils import AveragedModel
from torchvision import models

from ibau_lightning import InputError, load_weights
from ibau_lightning.intake.registry import load_model
from ibau_lightning.weights import pickles
from ibau_lightning.weights.files import check_checkpoint, read_weights
from tests.helpers import TinyNet, same
from tests.tiny_transformers import tiny_transformer


class Mode(enum.Enum):
    FAST = 1


class Settings(dict):
    pass


class Trap:
    def __reduce__(self):
        return open, ("ran", "w")


@pytest.fixture
def state():
    return TinyNet().state_dict()


def loaded(path="w.pt", **options):
    return load_weights(TinyNet(), path, **options).state_dict()


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_unknown_objects_are_skipped_unread(state, protocol, zipped):
    extras = {
        "args": argparse.Namespace(lr=0.1, folder=Path("runs"), weight=torch.ones(3).half()),
        "hyper_parameters": Settings(mode=Mode.FAST, kinds={nn.ReLU}, span=range(3), raw=b"\xff"),
        "history": collections.defaultdict(list, loss=collections.deque([1.0])),
        "criterion": nn.CrossEntropyLoss(torch.ones(10)),
        "trap": Trap(),
    }
    options = {"pickle_protocol": protocol, "_use_new_zipfile_serialization": zipped}
    torch.save({**extras, "state_dict": state}, "w.pt", **options)
    assert same(loaded(), state) and not Path("ran").exists()


@pytest.mark.parametrize("zipped", [True, False])
def test_every_kind_of_dense_tensor_is_read_as_pytorch_reads_it(zipped):
    base, marked = torch.randn(4, 6), torch.ones(2)
    marked.note = "an attribute"
    tensors = {
        "whole": base,
        "view": base[1:, ::2].T,
        "expanded": torch.arange(3).expand(2, 3),
        "scalar": torch.tensor(3),
        "empty": torch.ones(0, 2),
        "parameter": nn.Parameter(torch.randn(2)),
        "marked": marked,
    } | {str(kind): base.to(kind) for kind in (torch.half, torch.bfloat16, torch.bool, torch.int8)}
    if zipped:
        tensors["newer"] = torch.arange(3).to(torch.uint16)
    torch.save(tensors, "w.pt", _use_new_zipfile_serialization=zipped)
    found = read_weights("w.pt")[0].tensors
    assert same(found, tensors) and all(found[k].dtype == tensors[k].dtype for k in tensors)


def test_a_file_without_checksums_loads(state):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(state, "w.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert same(loaded(), state)


def test_an_averaged_model_loads_into_the_plain_network_and_into_itself():
    averaged = AveragedModel(TinyNet())
    torch.save(averaged.state_dict(), "w.pt")
    assert same(loaded(), averaged.module.state_dict())
    assert same(load_weights(AveragedModel(TinyNet()), "w.pt").state_dict(), averaged.state_dict())


def under(prefix, state):
    return {prefix + key: value for key, value in state.items()}


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("arrange", "plain_key"),
    [
        (lambda a, b: {"state_dict": a, "state_dict_ema": b}, "state_dict"),
        (
            lambda a, b: {"model": a, "ema": under("module.", b) | {"n_averaged": torch.ones(())}},
            "model",
        ),
        (lambda a, b: under("online_model.", a) | under("ema_model.", b), "online_model"),
        (
            lambda a, b: {
                "state_dict": under("net.", a) | under("net_ema.module.", b),
                "pytorch-lightning_version": "2",
            },
            "state_dict/net",
        ),
    ],
)
def test_a_key_chooses_between_plain_and_averaged_weights(state, arrange, plain_key):
    ema = TinyNet().state_dict()
    torch.save(arrange(state, ema), "w.pt")
    assert same(loaded(key=plain_key), state) and same(loaded(key="ema"), ema)
    with pytest.raises(InputError, match=f"'swa' names none.*'{plain_key}'"):
        loaded(key="swa")


def tiny_vit_config():
    return tiny_transformer("ViT", initializer_range=0.5).config


@pytest.mark.parametrize("family", ["ViT", "DeiT", "Swin", "Segformer"])
def test_hugging_face_files_load_under_their_older_key_names(family):
    model = tiny_transformer(family)
    model.save_pretrained("hf")
    old = safetensors.torch.load_file("hf/model.safetensors")
    assert any(".query." in key for key in old)
    if family == "Swin":
        old["swin.encoder.layers.0.blocks.0.attention.self.relative_position_index"] = torch.ones(4)
    torch.save(old, "pytorch_model.bin")
    for file in ("hf/model.safetensors", "pytorch_model.bin"):
        assert same(load_weights(tiny_transformer(family), file).state_dict(), model.state_dict())
    torch.save(under("0.", old), "w.pt")
    wrapped = load_weights(nn.Sequential(tiny_transformer(family)), "w.pt")
    assert same(wrapped[0].state_dict(), model.state_dict())


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
        lambda layer: prune.random_unstructured(layer, "bias", 0.5),
        nn.utils.weight_norm,
        lambda layer: nn.utils.weight_norm(layer, dim=None),
        lambda layer: parametrizations.weight_norm(layer, dim=1),
        nn.utils.spectral_norm,
        parametrizations.spectral_norm,
    ],
)
def test_pruned_and_normed_weights_load_into_the_plain_network_and_into_their_own(change):
    def changed():
        network = TinyNet()
        for layer in (network.features[4], network.classifier):
            change(layer)
        return network

    source, images = changed().eval(), torch.rand(2, 1, 16, 16)
    for parameter in source.parameters():
        nn.init.normal_(parameter, std=0.3)
    torch.save(under("module.", source.state_dict()), "w.pt")
    plain = load_model("tests.helpers.TinyNet", "w.pt", {}).eval()
    assert plain(images).allclose(source(images), rtol=1e-3, atol=1e-4)
    assert (plain.classifier.weight == 0).equal(source.classifier.weight == 0)
    assert same(load_weights(changed(), "w.pt").state_dict(), source.state_dict())


@pytest.mark.parametrize(
    ("name", "owner", "head"),
    [
        ("shufflenet_v2_x0_5", "fc", lambda: nn.Sequential(nn.Dropout(), nn.Linear(1024, 3))),
        ("mnasnet0_5", "classifier", lambda: nn.Linear(1280, 3, bias=False)),
    ],
)
def test_a_new_head_is_rebuilt_under_its_own_keys(name, owner, head):
    source, images = models.get_model(name).eval(), torch.rand(2, 3, 32, 32)
    source.set_submodule(owner, head().eval())
    torch.save(source.state_dict(), "w.pt")
    with pytest.warns(UserWarning, match="new head"):
        rebuilt = load_model(name, "w.pt", {}).eval()
    assert same(rebuilt.state_dict(), source.state_dict()) and rebuilt(images).equal(source(images))


def test_a_named_network_keeps_the_types_of_a_16_bit_file(victim):
    victim.half().features[1].float().bias.data += 1e-6
    torch.save(victim.state_dict(), "w.pt")
    network = load_model("tests.helpers.TinyNet", "w.pt", {})
    assert same(network.state_dict(), victim.state_dict())
    assert network.classifier.weight.dtype == torch.half


def test_the_activations_of_a_deeper_head_are_not_guessed():
    source = TinyNet()
    source.classifier = nn.Sequential(nn.Linear(256, 9), nn.GELU(), nn.Linear(9, 3))
    torch.save(source.state_dict(), "w.pt")
    with pytest.raises(InputError, match=r"several layers \('classifier.0', 'classifier.2'\)"):
        load_model("tests.helpers.TinyNet", "w.pt", {})


def test_a_timm_network_takes_its_classes_from_the_file_and_a_wrong_name_is_corrected():
    import timm

    state = timm.create_model("test_resnet", num_classes=7).state_dict()
    torch.save({"state_dict": state, "args": argparse.Namespace()}, "w.pt")
    model = load_model("timm.create_model", "w.pt", {"model_name": "test_resnet"})
    assert same(model.state_dict(), state)
    with pytest.raises(InputError, match="closest name is resnet18: correct model_args"):
        load_model("timm.create_model", "w.pt", {"model_name": "resnett18"})


@contextlib.contextmanager
def capped(seconds=3, more_bytes=2**29):
    if sys.platform != "linux":
        pytest.skip("The cap on memory needs Linux.")
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before, started = resource.getrlimit(resource.RLIMIT_AS), time.process_time()
    resource.setrlimit(resource.RLIMIT_AS, (used + more_bytes, before[1]))
    try:
        yield
    except InputError as error:
        assert not isinstance(error.__cause__, MemoryError)
        raise
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
        assert time.process_time() - started < seconds


def save_pickle(content):
    with zipfile.ZipFile("w.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("w/data.pkl", b"\x80\x02" + content + b".")


HUGE = b"\x8a\x05\x00\x00\x00\x00\x02"  # 2**33
BOMBS = {
    "bytearray": b"cbuiltins\nbytearray\n" + HUGE + b"\x85R",
    "tensor": b"ctorch\nFloatTensor\n" + HUGE + b"\x85R",
    "storage": b"ctorch.storage\nUntypedStorage\n" + HUGE + b"\x85R",
    "memo": b"Nr\xff\xff\xff\x7f",
    "long_text": b"X\xff\xff\xff\xf0abc",
    "key_that_takes_forever_to_hash": b"})" + b"2\x86" * 200 + b"Ns",
    "deep_key": b"})" + b"\x85" * 100_000 + b"Ns",
    "compressed": b"(" + b"}" * 20_000_000 + b"l",
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_a_small_pickle_cannot_take_much_memory_or_time(bomb):
    save_pickle(BOMBS[bomb])
    with pytest.raises(InputError), capped():
        loaded()


@pytest.mark.parametrize("bomb", ["bytearray", "tensor", "storage"])
def test_nor_can_it_as_a_checkpoint_to_resume(bomb):
    save_pickle(BOMBS[bomb])
    with pytest.raises(InputError, match="not one of our checkpoints"), capped():
        check_checkpoint(Path("w.pt"))


@pytest.mark.parametrize("instructions", [b"}", b"]", b"(", b"\x94", b"h\x00)R", b"}h\x01Ns"])
def test_a_pickles_memory_is_in_proportion_to_its_file(instructions, monkeypatch):
    monkeypatch.setattr(pickles, "_SMALLEST_BUDGET", 2**19)
    save_pickle(b"ca\nb\nq\x00U\x01kq\x01" + instructions * 100_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="MiB of memory"):
            read_weights("w.pt")
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "0")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.pt", b"\x08\x08\x12\x07pytorch\x1a\x032.1", "is an ONNX model"),
        ("w.h5", b"\x89HDF\r\n\x1a\n", "HDF5"),
        ("w.tflite", b"\x1c\0\0\0TFL3", "TensorFlow Lite"),
        ("w.gguf", b"GGUF\x03\0\0\0", "GGUF"),
        ("w.pb", b"\x08\x01\x12\x80", "TensorFlow graph"),
        ("w.pt.gz", b"\x1f\x8b\x08\0", "compressed file.*unpack it"),
        ("w.tar", b"w.pt".ljust(257, b"\0") + b"ustar", "tar archive.*unpack it"),
        ("w.json", b'{\n  "metadata": {}}', "give its folder as model"),
        ("w.zip", zipped("a/w.pt", "b/w.pt"), "zip archive.*unpack it"),
        ("w.keras", zipped("config.json", "model.weights.h5"), "Keras model"),
        ("w.npz", zipped("a.npy"), "NumPy arrays"),
        ("w.pt2", zipped("w/archive_format", "w/.data/version"), "torch.export"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_another_format_is_named_and_not_called_corrupt(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        loaded(name)


def test_a_long_pickle_is_cut_short(state, monkeypatch):
    monkeypatch.setattr(pickles, "MAX_INSTRUCTIONS", 100)
    torch.save(state, "w.pt")
    with pytest.raises(InputError, match="instructions"):
        loaded()


def test_a_repeated_value_cannot_pose_as_a_huge_layer():
    state = {
        "classifier.weight": torch.ones(1).expand(2000, 10**6),
        "features.0.bias": torch.ones(1),
    }
    torch.save(state, "w.pt")
    with pytest.raises(InputError), capped():
        load_model("small_vgg", "w.pt", {})


@pytest.mark.parametrize("nested", [False, True])
def test_the_search_for_a_prefix_is_linear(nested):
    one, key = torch.ones(1), "features.0.weight"
    names = [f"p{index}" for index in range(20_000)]
    torch.save(
        {n: {key: one} for n in names} if nested else {f"{n}.{key}": one for n in names}, "w.pt"
    )
    with pytest.raises(InputError, match="do not fit"), capped():
        loaded()


@pytest.mark.parametrize("form", ["zip", "its pickle", "legacy", "safetensors"])
def test_a_damaged_file_loads_or_is_refused_in_one_line(form):
    network, buffer = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), io.BytesIO()
    content = {"model": network.state_dict(), "args": argparse.Namespace(tags={"a"})}
    torch.save(content, buffer, _use_new_zipfile_serialization=form != "legacy")
    whole = safetensors.torch.save(content["model"]) if form == "safetensors" else buffer.getvalue()
    entries = {}
    if form == "its pickle":
        with zipfile.ZipFile(buffer) as archive:
            entries = {name: archive.read(name) for name in archive.namelist()}
        whole = entries["archive/data.pkl"]
    generator = random.Random(0)
    with capped(seconds=10):
        for _ in range(300):
            damaged = bytearray(whole)
            for _ in range(generator.randint(1, 3)):
                at = generator.randrange(len(damaged))
                damaged[at : at + generator.choice([0, 1, 1, 1, 4])] = generator.randbytes(1)
            Path("w.pt").write_bytes(damaged)
            if entries:
                with zipfile.ZipFile("w.pt", "w") as archive:
                    for name, part in (entries | {"archive/data.pkl": bytes(damaged)}).items():
                        archive.writestr(name, part)
            try:
                load_weights(network, "w.pt")
            except InputError as error:
                assert "\n" not in str(error) and not isinstance(error.__cause__, MemoryError)


@given(
    st.recursive(
        st.none()
        | st.booleans()
        | st.integers()
        | st.floats(allow_nan=False)
        | st.text("aé\0\n表"),
        lambda inner: (
            st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text("ab"), inner)
        ),
        max_leaves=5,
    ),
    st.integers(2, 5),
)
def test_plain_data_is_read_as_python_reads_it(content, protocol):
    assert pickles.read_pickle(io.BytesIO(pickle.dumps(content, protocol))).content == content
