"""Device mistakes, made visible without a GPU: `cpu:1` plays a second device."""

import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ibau_lightning import VictimModule
from ibau_lightning.callbacks import BackdoorMetrics, TriggerPictures
from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.examination import examine
from ibau_lightning.minimax.hypergradient import second_derivative_error
from ibau_lightning.models.classifier import Classifier
from tests.helpers import SHORT_BASELINES, TinyNet, short_baseline, short_defence, trainer

SECOND = torch.device("cpu:1")
MOVES = (Tensor.to, Tensor.cpu, Tensor.new_tensor)
# They take a tensor from the host too, or only its shape.
TOLERANT = (Tensor.__getitem__, Tensor.__setitem__, Tensor.copy_, Tensor.expand_as, Tensor.view_as)


def is_away(value):
    """The mark is on the storage, which parameters and views share."""
    with torch._C.DisableTorchFunction():
        return getattr(value.untyped_storage(), "away", False)


class TwoDevices(TorchFunctionMode):
    """Marks what is on the second device, and refuses what CUDA or MPS would."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        leaves = tree_leaves([args[:1] if func is Tensor.__deepcopy__ else args, kwargs])
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        away = any(map(is_away, tensors))
        if func == Tensor.device.__get__ and away:
            return SECOND
        if func == Tensor.is_cpu.__get__:
            return not away
        if func == Tensor.data.__set__:
            return func(*args)
        asked = [
            leaf for leaf in leaves if isinstance(leaf, torch.device | str) and "cpu" in str(leaf)
        ]
        if asked or func is Tensor.cpu:
            away = SECOND in asked
        elif func in MOVES:
            away = is_away(tensors[-1])
        elif func in TOLERANT:
            away = is_away(args[0])
            assert away or func not in TOLERANT[:2] or not any(map(is_away, tensors)), func
        elif away and func.__name__ not in ("_has_compatible_shallow_copy_type", "__set__"):
            assert all(is_away(each) or each.ndim == 0 for each in tensors), f"{func} mixes devices"
        if "generator" in kwargs and kwargs["generator"] is not None:
            assert (kwargs["generator"].device == SECOND) == away, f"{func} has another's generator"
        if away:
            self.refuse_the_unportable(func, args, kwargs)
        result = func(*args, **kwargs)
        if func in MOVES and result is args[0] and is_away(result) != away:
            result = result.clone()
        for each in tree_leaves(result):
            if isinstance(each, Tensor):
                each.untyped_storage().away = away
        return result

    def refuse_the_unportable(self, func, args, kwargs):
        assert func not in (Tensor.numpy, Tensor.double), f"{func} needs the host"
        assert not (func in (Tensor.median, torch.median) and len(args) + len(kwargs) > 1), func
        if func is F.grid_sample or (func is F.interpolate and kwargs["mode"] != "nearest"):
            assert not any(getattr(a, "requires_grad", False) for a in args), f"{func} varies"
            assert not kwargs.get("antialias")


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        made = super().__new__(cls)
        made.asked = torch.device(device)
        return made

    def __init__(self, device="cpu"):
        pass

    device = property(lambda self: self.asked)


@pytest.fixture
def two_devices(monkeypatch):
    monkeypatch.setattr(torch, "Generator", Generator)
    return TwoDevices()


def fit(module, data, **options):
    strategy = SingleDeviceStrategy(SECOND)
    trainer(strategy=strategy, limit_val_batches=0, **options).fit(module, data)


def test_the_check_can_fail(two_devices):
    with two_devices, pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2).to(SECOND) * 2 + torch.ones(2)


def test_the_default_and_its_callbacks(victim, digits, two_devices):
    module, scores = short_defence(victim, mean=[0.0], std=[1.0]), BackdoorMetrics()
    with two_devices:
        fit(module, digits, callbacks=[scores, TriggerPictures()])
    assert module.outcome == "completed" and len(scores.history) == 3


def test_a_victim(digits, two_devices):
    network = TinyNet()
    before = network.classifier.weight.detach().clone()
    with two_devices:
        fit(VictimModule(network), digits, max_steps=2)
    assert not network.classifier.weight.equal(before)


@pytest.mark.parametrize("name", sorted(SHORT_BASELINES.keys() - {"DPTraining"}))
def test_a_baseline(name, victim, digits, two_devices):
    module = short_baseline(name, victim)
    with two_devices:
        fit(module, digits)
    assert module.outcome == "completed"


def test_the_audit(replaced, clean_bytes, two_devices, monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 2)
    pools = Pool.gather([(clean_bytes[0] / 255, clean_bytes[1])]).split(300)
    with two_devices:
        network = Classifier(replaced.to(SECOND))
        again = examine(network, *pools, 0, examine(network, *pools, 0))
    assert again.replayed


def test_the_second_derivative_avoids_the_pooling_that_mps_lacks(monkeypatch):
    network, calls = nn.Sequential(TinyNet().eval()), []
    real = torch._C._nn.max_pool2d_with_indices
    monkeypatch.setattr(
        torch._C._nn, "max_pool2d_with_indices", lambda *a: calls.append(1) or real(*a)
    )
    assert not second_derivative_error(network, torch.rand(2, 1, 16, 16), [*network.parameters()])
    assert len(calls) == 2
