"""From any file we get the tensors that `torch.load` gives, or we refuse it."""

import codecs
import collections
import io
import operator
import pickle
import pickletools
import random
import zipfile
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch._tensor import _rebuild_from_type_v2
from torch._utils import (
    _rebuild_device_tensor_from_cpu_tensor,
    _rebuild_parameter,
    _rebuild_parameter_with_state,
    _rebuild_tensor,
    _rebuild_tensor_v2,
    _rebuild_tensor_v3,
)

from ibau_lightning import InputError
from ibau_lightning.weights.files import read_weights

pytestmark = pytest.mark.filterwarnings("ignore")
FILE = Path("w.pt")
SHOWN, HIDDEN = torch.arange(8.0), -torch.arange(8.0) - 1


class Reduced:
    """Is pickled as the given function, arguments, state, elements and items."""

    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce_ex__(self, protocol):
        return self.reduced


def storage(tensor):
    return tensor._typed_storage()


def dense(tensor, *rest, flags=()):
    arguments = (storage(tensor), 0, (8,), (1,), False, collections.OrderedDict(), *flags)
    return Reduced(_rebuild_tensor_v2, arguments, *rest)


def with_attributes(tensor, **attributes):
    return Reduced(
        _rebuild_from_type_v2,
        (_rebuild_tensor_v2, torch.Tensor, dense(tensor).reduced[1], attributes),
    )


def alias(tensor, *rest, dtype=torch.float32):
    return Reduced(_rebuild_device_tensor_from_cpu_tensor, (tensor, dtype, "cpu", False), *rest)


def as_bytes(tensor):
    dense = torch.empty(tensor.numel(), dtype=tensor.dtype).copy_(tensor.detach().flatten())
    return tensor.dtype, tensor.shape, dense.view(torch.uint8).tolist()


def compare(weights_only=True):
    """Whether we read the file. Fails if PyTorch finds other tensors in it."""
    try:
        ours = read_weights(FILE)
    except InputError:
        return False
    try:
        theirs = torch.load(FILE, map_location="cpu", weights_only=weights_only)
    except Exception:  # Then nobody can deploy it.
        return False
    for stored in ours:
        found = theirs
        for key in stored.location:
            found = found[key]
        assert stored.tensors.keys() == {k for k, v in found.items() if torch.is_tensor(v)}
        for key, tensor in stored.tensors.items():
            assert tensor.is_meta or as_bytes(tensor) == as_bytes(found[key])
    return not any(tensor.is_meta for stored in ours for tensor in stored.tensors.values())


OTHER = (storage(HIDDEN), 0, (8,), (1,))
TWO_MODELS = {
    "state": lambda t: {"w": dense(t, OTHER)},
    "state of a parameter": lambda t: {"w": Reduced(_rebuild_parameter, (t, False, {}), OTHER)},
    "state of an alias": lambda t: {"w": t, "extras": [alias(t, OTHER)]},
    "data": lambda t: {"w": with_attributes(t, data=HIDDEN)},
    "data of a parameter": lambda t: {
        "w": Reduced(_rebuild_parameter_with_state, (t, False, {}, (None, {"data": HIDDEN})))
    },
    "write through a view": lambda t: {"w": t, "extras": [with_attributes(t, real=HIDDEN)]},
    "conversion": lambda t: {"w": alias(t, dtype=torch.bool)},
    "negation": lambda t: {"w": dense(t, flags=[{"neg": True}])},
    "computed key": lambda t: {"w": t, Reduced(codecs.encode, ("j", "rot13")): HIDDEN},
    "item": lambda t: {"w": dense(t, None, None, iter([(0, 9.0)]))},
    "function": lambda t: {"w": t, "extras": Reduced(operator.setitem, (t, 0, 9.0))},
}


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("trick", TWO_MODELS)
def test_a_file_that_holds_two_models_is_not_read_as_the_other_one(trick, zipped):
    torch.save(TWO_MODELS[trick](SHOWN), FILE, _use_new_zipfile_serialization=zipped)
    weights_only = trick not in ("item", "function")
    # The older format fills its storages last, which undoes a write.
    if zipped:
        assert as_bytes(torch.load(FILE, weights_only=weights_only)["w"]) != as_bytes(SHOWN)
    assert not compare(weights_only)


def test_the_refusal_says_why():
    torch.save(TWO_MODELS["state"](SHOWN), FILE)
    with pytest.raises(InputError, match=r"changes a tensor after building it.*do not trust it"):
        read_weights(FILE)


def generated(choose):
    """A state dict that is made of everything that `torch.load` allows, at random."""
    bases = [torch.randn(8).to(dtype) for dtype in (torch.float32, torch.float32, torch.half)]
    made = []

    def place():
        shape = choose([((2, 2), (2, 1)), ((2, 2), (1, 3)), ((3,), (0,)), ((), ())])
        return storage(choose(bases)), choose([0, 1]), *shape

    def attributes():
        return {choose(["note"] * 6 + ["data", "real"]): tensor()}

    def tensor():
        flags = choose([()] * 9 + [({"neg": False},)])
        reduced = choose(
            [
                lambda: (_rebuild_tensor, place()),
                lambda: (_rebuild_tensor_v2, (*place(), False, {}, *flags)),
                lambda: (_rebuild_tensor_v3, (*place(), False, {}, torch.int16, *flags)),
            ]
            * 3
            + [
                lambda: (nn.Parameter, (tensor(), False)),
                lambda: (_rebuild_parameter, (tensor(), False, {})),
                lambda: (_rebuild_parameter_with_state, (tensor(), False, {}, attributes())),
                lambda: (
                    _rebuild_from_type_v2,
                    (_rebuild_tensor, torch.Tensor, place(), attributes()),
                ),
                lambda: alias(choose(made or bases), dtype=choose(bases).dtype).reduced,
                lambda: (torch.FloatTensor, ([1.0],)),
            ]
        )()
        made.append(Reduced(*reduced, *choose([()] * 19 + [(place(),)])))
        return made[-1]

    items = {name: tensor() for name in "ab"}
    state = choose(
        [
            items,
            collections.OrderedDict(items),
            Reduced(collections.OrderedDict, ([[*item] for item in items.items()],)),
            Reduced(collections.Counter, (items,), None, None, iter([("c", tensor())])),
        ]
    )
    return choose([state, {"model": state, "extras": [tensor()]}])


def records():
    with zipfile.ZipFile(FILE) as archive:
        return [(name, archive.read(name)) for name in archive.namelist()]


def write_records(entries, file=FILE):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in entries:
            archive.writestr(name, content)


def with_other_instructions(content, generator):
    """One instruction is dropped, or replaced by another of the pickle's, or joined by one."""
    starts = [start for _, _, start in pickletools.genops(content)]
    parts = [content[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
    at = generator.randrange(1, len(parts))
    alike = [part for part in parts if part[:1] == parts[at][:1]]
    other = generator.choice([*alike * 9, b"", pickle.NEWOBJ, pickle.BUILD, pickle.EMPTY_LIST])
    parts[at : at + generator.choice([0, 1, 1, 1])] = [other]
    return b"".join(parts)


@pytest.mark.parametrize("form", ["zip", "legacy", "big-endian", "other instructions"])
def test_generated_files_are_read_as_pytorch_reads_them_or_refused(form):
    generator, read, runs = random.Random(0), 0, 100
    for _ in range(runs):
        content = generated(generator.choice)
        torch.save(content, FILE, _use_new_zipfile_serialization=form != "legacy")
        if form == "big-endian":
            write_records((n, b"big" if n == "w/byteorder" else c) for n, c in records())
        elif form == "other instructions":
            write_records(
                [
                    (n, with_other_instructions(c, generator) if n == "w/data.pkl" else c)
                    for n, c in records()
                ]
            )
        read += compare()
    assert runs / 10 < read < runs


def two_sets_of_records():
    sets = []
    for tensor in (SHOWN, HIDDEN):
        torch.save({"w": tensor}, FILE)
        sets.append(records())
    return sets


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("name", ["w/data/0", "w/DATA/0", "other/data/0", "w/BYTEORDER"])
def test_a_second_record_of_a_name_cannot_stand_in(name, first):
    shown, hidden = two_sets_of_records()
    shown = [entry for entry in shown if entry[0] != "w/byteorder"]
    extra = [(name, b"big" if "ORDER" in name else dict(hidden)["w/data/0"])]
    write_records(shown[:1] + extra + shown[1:] if first else shown + extra)
    with pytest.raises(InputError, match="tampered"):
        read_weights(FILE)


def test_nor_can_a_second_archive_in_the_file():
    buffers = io.BytesIO(), io.BytesIO()
    for entries, buffer in zip(two_sets_of_records(), buffers, strict=True):
        write_records(entries, buffer)
    FILE.write_bytes(buffers[1].getvalue() + buffers[0].getvalue())
    assert torch.load(FILE)["w"].equal(HIDDEN)
    with pytest.raises(InputError, match="depend on the program"):
        read_weights(FILE)


def test_a_file_of_safetensors_may_not_hold_a_pytorch_file():
    torch.save({"w": HIDDEN}, FILE, _use_new_zipfile_serialization=False)
    inner = torch.frombuffer(bytearray(FILE.read_bytes()), dtype=torch.uint8)
    safetensors.torch.save_file({"w": SHOWN, "pickle": inner}, FILE)
    with pytest.raises(InputError, match="both a safetensors and a PyTorch file"):
        read_weights(FILE)
