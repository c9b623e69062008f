"""`fit` and `clean`, however and on whatever they are called."""

import copy
from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from ibau_lightning import InputError, VictimModule, clean
from ibau_lightning.data.pool import Pool
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.output_checks import check_outputs
from ibau_lightning.training.sync_batch_norm import ReversibleSync
from ibau_lightning.workflows import held_out
from tests.helpers import SHORT_DEFENCE, TinyNet, cleaned, loader, same, short_defence, trainer

pytestmark = pytest.mark.filterwarnings("ignore:The backdoor may remain")
QUICK = {"out": "out", "defense_args": SHORT_DEFENCE, "progress": False, "accelerator": "cpu"}
SGD = partial(torch.optim.SGD, lr=0.001, momentum=0.5)


@pytest.fixture
def few(clean_bytes):
    return loader(clean_bytes[0][:60], clean_bytes[1][:60])


@pytest.fixture
def short_scan(monkeypatch):
    monkeypatch.setattr("ibau_lightning.evidence.examination._STEPS", 1)


class Ending(nn.Module):
    """`network`, returning `end(features, logits)`."""

    def __init__(self, network, end):
        super().__init__()
        self.network, self.end = network, end

    def forward(self, images):
        features = self.network.features(images).flatten(1)
        return self.end(features, self.network.classifier(features))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fit_without_gradients_gives_the_same_weights(victim, few, mode):
    expected = cleaned(victim, few)
    with mode():
        assert same(cleaned(victim, few), expected)
        assert not torch.is_grad_enabled()
        with pytest.raises(InputError):
            trainer().fit(short_defence(victim))
        assert not torch.is_grad_enabled()
    assert torch.is_grad_enabled() and not torch.is_inference_mode_enabled()


def test_clean_takes_a_half_model_in_inference_mode_and_scores_each_state_once(
    victim, few, short_scan, monkeypatch
):
    calls = []
    for owner, name in ((held_out, "measure"), (Pool, "gather")):
        real = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *a, n=name, f=real, **k: calls.append(n) or f(*a, **k)
        )
    with torch.inference_mode():
        half = copy.deepcopy(victim).half()
        report = clean(half, data=few, **QUICK)
    assert report["outcome"] == "completed" and report["before"]["acc"] > 0.8
    assert half.classifier.weight.dtype == torch.float16
    assert same(torch.load("out/cleaned.pt"), half.state_dict())
    # Before, after each of two rounds, and once the weights are rounded again.
    assert calls == ["gather"] + ["measure"] * 4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_16_bit_model_is_repaired_in_float32_and_rounded_once(victim, few, dtype):
    victim = victim.to(dtype)
    found, exact = cleaned(victim, few), cleaned(copy.deepcopy(victim).float(), few)
    assert found["classifier.weight"].dtype == dtype
    assert same(found, {key: value.to(found[key].dtype) for key, value in exact.items()})
    assert trainer().test(short_defence(victim), few, verbose=False)[0]["test_acc"] > 0.8


def test_a_compiled_module_and_a_data_parallel_network_give_the_same_weights(victim, few):
    expected = cleaned(victim, few, tuned=False)
    wrapped = cleaned(nn.DataParallel(victim), few, tuned=False)
    assert same({key.removeprefix("module."): value for key, value in wrapped.items()}, expected)
    module = torch.compile(short_defence(victim, tuned=False), backend="eager")
    torch.manual_seed(0)
    trainer().fit(module, few)
    assert same(victim.state_dict(), expected)


def test_each_validation_loader_has_its_own_accuracy(victim, few, clean_bytes):
    wrong = loader(clean_bytes[0][:40], (clean_bytes[1][:40] + 1) % 10)
    runner, module = trainer(), short_defence(victim)
    runner.fit(module, few, [few, wrong])
    found = runner.callback_metrics
    assert found["val_acc/dataloader_idx_0"] > 0.8 > 0.2 > found["val_acc/dataloader_idx_1"]
    first, second = runner.test(module, {"right": few, "wrong": wrong}, verbose=False)
    assert first["test_acc/dataloader_idx_0"] > 0.8 > 0.2 > second["test_acc/dataloader_idx_1"]
    assert len(runner.predict(module, [few, wrong])) == 2


class NormAct(nn.BatchNorm2d):
    def forward(self, images):
        return super().forward(images).relu()


def test_sync_batchnorm_gives_the_same_layers_back():
    network = nn.Sequential(nn.BatchNorm2d(2), NormAct(2)).eval()
    layers, sync = list(network), ReversibleSync()
    assert [type(layer) for layer in sync.apply(network)] == [nn.SyncBatchNorm, NormAct]
    network[0].running_mean = torch.ones(2)
    assert list(sync.revert(network)) == layers and not network[0].training
    assert network[0].running_mean.tolist() == [1, 1]


@pytest.mark.parametrize(("make", "synced"), [(short_defence, False), (VictimModule, True)])
def test_only_a_victim_is_synchronised(make, synced, few):
    runner = trainer(strategy=DDPStrategy(), sync_batchnorm=True)
    module = make(TinyNet())
    module.trainer = runner
    runner.fit_loop._data_source.instance = few
    module.setup("fit")
    runner.strategy._layer_sync.apply(module)
    assert isinstance(module.model.features[1], nn.SyncBatchNorm) == synced


@pytest.fixture
def resume(victim, few):
    """Resumes a run of SGD from its second step, and returns the rates of the steps that follow."""
    torch.save(victim.state_dict(), "suspect.pt")
    settings = {"optimizer": SGD, "weights": "suspect.pt"}
    first = trainer(max_epochs=1)
    first.fit(short_defence(TinyNet(), **settings), few)
    first.save_checkpoint("half.ckpt")

    def rates(**changes):
        seen = []

        class Watch(L.Callback):
            def on_before_optimizer_step(self, trainer, module, optimizer):
                seen.append(optimizer.param_groups[0]["lr"])

        module = short_defence(TinyNet(), **settings | changes)
        trainer(callbacks=[Watch()]).fit(module, few, ckpt_path="half.ckpt")
        return seen

    return rates


def test_a_resumed_run_takes_a_new_rate_or_scheduler(resume):
    with pytest.warns(UserWarning, match=r"lr=0\.002 in place of 0\.001"):
        assert resume(optimizer=partial(SGD, lr=0.002)) == pytest.approx([0.001, 0.0005])
    with pytest.warns(UserWarning, match="new scheduler"):
        halving = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
        assert resume(scheduler=halving) == pytest.approx([0.001 / 4, 0.001 / 8])


def test_a_resumed_run_refuses_what_its_stored_state_cannot_follow(resume):
    torch.save(TinyNet().state_dict(), "other.pt")
    for changes, message in (
        ({"optimizer": partial(SGD, momentum=0.9)}, r"momentum=0\.5.*momentum=0\.9"),
        ({"optimizer": torch.optim.Adam}, "optimizer=SGD.*optimizer=Adam"),
        ({"steps_per_round": 3}, "steps_per_round=2"),
        ({"mean": [0.1], "std": [1]}, "mean=None"),
        ({"weights": "other.pt"}, r"other weights than other\.pt"),
    ):
        with pytest.raises(InputError, match=message):
            resume(**changes)


@pytest.mark.parametrize(
    ("end", "name"),
    [
        (torch.sigmoid, "a sigmoid"),
        (lambda z: 1 / (1 + (-z).exp()), "a sigmoid"),
        (lambda z: z[:, :].sigmoid() * 100, "between 0 and 100"),
        (torch.tanh, "a tanh"),
        (nn.functional.softsign, "a tanh"),
        (nn.functional.hardsigmoid, "a sigmoid"),
        (lambda z: z.clamp(-5, 5), "between -5 and 5"),
        (nn.functional.logsigmoid, "log-sigmoid"),
        (nn.functional.normalize, "squashed"),
    ],
)
def test_a_squashed_output_is_refused_by_name(victim, few, end, name):
    with pytest.raises(InputError, match=name):
        cleaned(Ending(victim, lambda _, logits: end(logits)), few)


def test_a_binary_networks_sigmoid_is_refused():
    network = Ending(TinyNet(1), lambda _, logit: logit.sigmoid().squeeze())
    with pytest.raises(InputError, match="a sigmoid"):
        check_outputs(Classifier(network), torch.rand(4, 1, 16, 16), torch.zeros(4))


@pytest.mark.parametrize(
    "end",
    [
        lambda f, z: (f, z),
        lambda f, z: (z, f),
        lambda f, z: [f.mean(), f.view(-1, 16, 4, 4), None, f.sum(1), z],
        lambda f, z: (z, z.softmax(1), z.argmax(1)),
        lambda f, z: z.log_softmax(1),
        lambda f, z: z[..., None, None],
        lambda f, z: z.squeeze(),
    ],
)
def test_logits_are_found_wherever_they_are(victim, clean_bytes, end):
    pixels, labels = clean_bytes[0][:32] / 255, clean_bytes[1][:32]
    classifier = Classifier(Ending(victim, end))
    check_outputs(classifier, pixels, labels)
    for batch in (pixels, pixels[:1]):
        torch.testing.assert_close(classifier(batch).softmax(1), victim(batch).softmax(1))


def test_a_tuple_that_is_misread_is_refused(victim, few):
    with pytest.raises(InputError, match="several tensors"):
        cleaned(Ending(victim, lambda f, z: (f[:, :20], z)), few)


def test_one_logit_is_two_classes(victim, clean_bytes):
    head = victim.classifier
    victim.classifier = nn.Linear(256, 1)
    victim.classifier.load_state_dict({k: v[8:9] - v[3:4] for k, v in head.state_dict().items()})
    images, labels = (part[(clean_bytes[1] == 3) | (clean_bytes[1] == 8)] for part in clean_bytes)
    pixels, data = images / 255, loader(images, (labels == 8).long())
    torch.testing.assert_close(
        Classifier(victim)(pixels).softmax(1)[:, 1:], victim(pixels).sigmoid()
    )
    before, module = victim.classifier.weight.detach().clone(), short_defence(victim)
    trainer().fit(module, data)
    assert module.outcome == "completed" and not victim.classifier.weight.equal(before)
    assert trainer().test(module, data, verbose=False)[0]["test_acc"] > 0.8
