"""Two real processes on the CPU against one."""

import copy
import multiprocessing
from collections import Counter
from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import TensorDataset

import ibau_lightning.ranks
from ibau_lightning import IBAUModule, PoisonedDataModule, VictimModule
from ibau_lightning.callbacks import BackdoorMetrics, FeatureEmbedding
from ibau_lightning.minimax import GradientAscent, IndirectTerm, MultiStartSearch
from ibau_lightning.models import SmallResNet
from ibau_lightning.optim import kronecker
from ibau_lightning.ranks import across_ranks, align_weights, in_lockstep
from ibau_lightning.tuned import tuning
from tests.helpers import (
    TinyNet,
    has_pictures,
    loader,
    same,
    short_baseline,
    short_defence,
    trainer,
)


class Record(L.Callback):
    """Saves what this rank holds after every step, and its last metrics."""

    def __init__(self, prefix):
        self.prefix, self.steps = prefix, []

    def on_train_batch_end(self, trainer, module, *step):
        state = copy.deepcopy(module.model.state_dict())
        self.steps.append(
            state | ({"delta": module.delta} if isinstance(module, IBAUModule) else {})
        )

    def teardown(self, trainer, module, stage):
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        torch.save((self.steps, metrics), f"{self.prefix}{trainer.global_rank}.pt")


def on_ranks(ranks, method, module, data, folder, callbacks=(), **options):
    prefix = str(folder / f"of{ranks}_rank")
    if ranks > 1:
        options |= {"devices": ranks, "strategy": DDPStrategy(start_method="spawn")}
    torch.manual_seed(0)
    getattr(trainer(callbacks=[Record(prefix), *callbacks], **options), method)(module, data)
    return [torch.load(f"{prefix}{rank}.pt") for rank in range(ranks)]


@pytest.fixture(autouse=True)
def _same_seed_in_every_process(monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")


@pytest.fixture(autouse=True)
def _ranks_start_with_torch_imported(monkeypatch):
    """Lightning is still told "spawn": only then does it give each rank its own weights."""
    multiprocessing.set_forkserver_preload(["ibau_lightning", "torch._dynamo"])
    start = torch.multiprocessing.start_processes
    monkeypatch.setattr(
        torch.multiprocessing,
        "start_processes",
        lambda *args, **options: start(*args, **options | {"start_method": "forkserver"}),
    )


def odd_digits():
    return PoisonedDataModule("digits", scoring_size=101, batch_size=17)


def grainy_digits():
    """On plain black, rounding decides the gradients of pooling and clipping."""
    images, labels = next(odd_digits().defender_set.batches(500))
    grainy = 0.1 + 0.75 * images + 0.05 * torch.rand(images.shape, generator=torch.Generator())
    return PoisonedDataModule(TensorDataset(grainy, labels), scoring_size=101, batch_size=17)


class OtherStream(torch.Generator):
    """As on another model of GPU, the same seed gives other numbers."""

    def manual_seed(self, seed):
        return super().manual_seed(seed + 1)


def disagreement(check):
    try:
        check()
    except RuntimeError as error:
        return str(error)
    return None


class UnlikeDevices(L.Callback):
    """The last rank has little memory and no channels-last; the second has other random numbers."""

    def on_fit_start(self, trainer, module):
        self.patches, self.calls = pytest.MonkeyPatch(), Counter()
        self.count(kronecker, "_decompose", lambda *_: "factors")
        self.count(ibau_lightning.ranks, "require_agreement", lambda name, _: name)
        if trainer.global_rank == trainer.world_size - 1:
            agrees = tuning._agrees
            self.patches.setattr(tuning, "images_that_fit", lambda *_: 40)
            self.patches.setattr(
                tuning, "_agrees", lambda c, *rest: not c.channels_last and agrees(c, *rest)
            )
        if trainer.global_rank == 1:
            self.patches.setattr(torch, "Generator", OtherStream)

    def count(self, owner, name, key):
        real = getattr(owner, name)
        self.patches.setattr(owner, name, lambda *a: self.calls.update([key(*a)]) or real(*a))

    def on_train_end(self, trainer, module):
        self.patches.undo()
        chosen = module._fit.classifier
        assert (chosen.images_per_pass, chosen.channels_last) == (40, False)
        if trainer.world_size == 1:
            assert self.calls["factors"] == 8
            return
        assert 0 < self.calls["factors"] < 8
        assert self.calls["weights"] == 2 <= self.calls["batches"]

        # The checks fail on both ranks, and only if they differ by more than rounding.
        rank, split = trainer.global_rank, across_ranks(torch.neg)
        with in_lockstep(module.device, check=True):
            assert "different batches" in disagreement(lambda: split(torch.ones(4) + rank))
            assert "different batches" in disagreement(lambda: split(torch.ones(4 + rank)))
        far, near = torch.ones(3) + rank, torch.ones(3) + 1e-5 * rank
        assert "different weights" in disagreement(lambda: align_weights([far]))
        assert not disagreement(lambda: align_weights([near])) and (near == 1).all()

        # In a loop of the user's own, without a Trainer, the process group gives the ranks.
        with self.patches.context() as patches:
            patches.setattr(ibau_lightning.ranks, "_followed", [])
            assert ibau_lightning.ranks.world_size() == 2


def test_a_defence_on_two_unlike_ranks_equals_one_step_by_step(victim, tmp_path):
    runs = {}
    for count in (1, 2):
        module = short_defence(copy.deepcopy(victim).double(), indirect=IndirectTerm(steps=None))
        callbacks = [BackdoorMetrics(), UnlikeDevices()]
        runs[count] = on_ranks(count, "fit", module, grainy_digits(), tmp_path, callbacks)
        assert module.outcome == "completed"
    ((alone, metrics),), ((first, first_metrics), (second, second_metrics)) = runs[1], runs[2]
    assert len(alone) == 4 and metrics["indirect_norm"] > 0
    for expected, left, right in zip(alone, first, second, strict=True):
        assert same(left, right)
        torch.testing.assert_close(left, expected, rtol=0, atol=1e-5)
    assert first_metrics == second_metrics == pytest.approx(metrics, rel=1e-5)


def test_two_ranks_keep_the_loaders_order(victim, tmp_path):
    deltas = []
    for ranks in (1, 2):
        search = GradientAscent(steps=2, batch_size=6, in_order=True)
        module = short_defence(copy.deepcopy(victim).double(), rounds=1, search=search)
        deltas.append(on_ranks(ranks, "fit", module, odd_digits(), tmp_path)[-1][0][0]["delta"])
    torch.testing.assert_close(*deltas)


def test_two_ranks_unlearn_the_same_imprints_as_one(replaced, tmp_path):
    runs = {}
    for ranks in (1, 2):
        search = MultiStartSearch(
            steps=20, pictures=False, windows=False, warps=False, smooth=False
        )
        module = short_defence(copy.deepcopy(replaced).double(), rounds=1, search=search)
        runs[ranks] = on_ranks(ranks, "fit", module, odd_digits(), tmp_path)
        assert has_pictures(module)
    ((alone, _),), ((first, _), (second, _)) = runs[1], runs[2]
    assert same(first[-1], second[-1])
    torch.testing.assert_close(first[-1], alone[-1], rtol=0, atol=1e-5)


def test_metrics_on_a_set_of_odd_size_equal_those_of_one_rank(tmp_path):
    module = VictimModule(TinyNet())
    ((_, alone),) = on_ranks(1, "test", module, odd_digits(), tmp_path, [BackdoorMetrics()])
    (_, first), (_, second) = on_ranks(
        2, "test", module, odd_digits(), tmp_path, [BackdoorMetrics()]
    )
    assert alone["test_acc"] == pytest.approx(alone["acc"], abs=1e-6) and 0 < alone["acc"] < 1
    assert first == second == pytest.approx(alone, abs=1e-6)


def test_a_victims_step_on_two_ranks_equals_the_step_on_the_joined_batch(clean_bytes, tmp_path):
    network = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ELU(), nn.Flatten(), nn.Linear(784, 10)).double()
    steps = {}
    for ranks in (1, 2):
        module = VictimModule(copy.deepcopy(network), optimizer=partial(torch.optim.SGD, lr=0.1))
        data = loader(clean_bytes[0][:16], clean_bytes[1][:16], 16 // ranks)
        steps[ranks] = on_ranks(
            ranks, "fit", module, data, tmp_path, max_epochs=2, precision="64-true"
        )[0][0]
    assert not same(steps[1][-1], network.state_dict())
    torch.testing.assert_close(steps[2], steps[1], rtol=0, atol=1e-12)


def test_a_tuned_victim_has_the_same_weights_and_statistics_on_all_ranks(tmp_path):

    module = VictimModule(SmallResNet(in_channels=1))
    (first, _), (second, _) = on_ranks(2, "fit", module, odd_digits(), tmp_path, max_steps=3)
    assert len(first) == 3 and all(map(same, first, second))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("devices", [1, 2])
def test_training_and_unlearning_on_cuda(devices, digits):
    if torch.cuda.device_count() < devices:
        pytest.skip(f"needs {devices} GPUs")
    options = {
        "accelerator": "cuda",
        "devices": devices,
        "strategy": "ddp_spawn" if devices > 1 else "auto",
    }
    victim = VictimModule(TinyNet())
    trainer(max_epochs=8, **options).fit(victim, digits)
    (before,) = trainer(callbacks=[BackdoorMetrics()]).test(victim, digits)
    trainer(**options).fit(IBAUModule(victim.model), digits)
    (after,) = trainer(callbacks=[BackdoorMetrics()]).test(victim, digits)
    assert before["asr"] > 0.9 and after["asr"] < 0.1 and after["acc"] > before["acc"] - 0.03


@pytest.mark.parametrize("name", ["FTSAM", "NAD"])
def test_a_baseline_has_the_same_weights_and_statistics_on_all_ranks(name, victim, tmp_path):
    module = short_baseline(name, copy.deepcopy(victim))
    callbacks = [FeatureEmbedding(images=4)]
    (first, _), (second, _) = on_ranks(2, "fit", module, odd_digits(), tmp_path, callbacks)
    assert (tmp_path / "tsne.png").exists()
    assert len(first) == 4 and all(map(same, first, second))
    assert not same(first[-1], victim.state_dict())


def test_sau_on_two_ranks_equals_one(victim, tmp_path):
    last = [
        on_ranks(
            ranks,
            "fit",
            short_baseline("SAU", copy.deepcopy(victim).double()),
            odd_digits(),
            tmp_path,
        )[0][0][-1]
        for ranks in (1, 2)
    ]
    torch.testing.assert_close(*last, rtol=0, atol=1e-5)


def test_the_history_comes_back_from_other_processes(victim, digits):
    scores, module = BackdoorMetrics(), short_defence(victim)
    strategy = DDPStrategy(start_method="spawn")
    trainer(callbacks=[scores], devices=2, strategy=strategy).fit(module, digits)
    assert [row["step"] for row in scores.history] == [0, 2, 4] and module.outcome == "completed"
