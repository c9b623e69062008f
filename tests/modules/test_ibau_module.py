import copy
import math
import warnings
from functools import partial
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn import functional as F
from torch.utils.data import DataLoader, IterableDataset

from ibau_lightning import BackdoorMayRemainWarning, IBAUModule, InputError, load_weights
from ibau_lightning.callbacks import BackdoorMetrics
from ibau_lightning.minimax import (
    AnchoredLoss,
    ConjugateGradient,
    FixedPoint,
    GradientAscent,
    IndirectTerm,
    L2Ball,
    MultiStartSearch,
    PerturbedCrossEntropy,
)
from ibau_lightning.training import support
from ibau_lightning.training.guard import credit, has_collapsed
from tests.helpers import TinyNet, cleaned, loader, same, short_defence, trainer

CONSTANT = partial(torch.optim.lr_scheduler.ConstantLR, factor=1.0)


def test_the_default_removes_the_backdoor_with_a_bare_trainer_and_no_warning(victim, digits):
    layers, buffers = repr(victim), copy.deepcopy(dict(victim.named_buffers()))
    module, scores = IBAUModule(victim.train()), BackdoorMetrics()
    with warnings.catch_warnings(record=True) as caught:
        L.Trainer(accelerator="cpu", callbacks=[scores]).fit(module, digits)
    before, after = scores.history[0], scores.history[-1]
    assert before["asr"] > 0.9 and after["asr"] < 0.1
    assert after["acc"] > before["acc"] - 0.02 and after["ra"] > 0.85
    assert module.outcome == "completed"
    assert [str(w.message) for w in caught if "GPU" not in str(w.message)] == []
    assert module.model is victim and repr(victim) == layers
    assert same(dict(victim.named_buffers()), buffers)
    assert module.delta.shape == (1, 16, 16)


def test_a_step_is_line_8_of_algorithm_1_with_both_terms(victim, clean_bytes):
    victim, images, labels = (
        victim.double(),
        clean_bytes[0][:12].double() / 255,
        clean_bytes[1][:12],
    )
    reference = copy.deepcopy(victim)
    module = IBAUModule(
        victim,
        rounds=1,
        steps_per_round=1,
        search=GradientAscent(steps=3, step_size=5.0, batch_size=12, clip=False),
        loss=PerturbedCrossEntropy(batch_size=12, clip=False),
        indirect=IndirectTerm(solver=FixedPoint(1, step_size=2.0), limit=None),
        optimizer=partial(torch.optim.SGD, lr=0.01),
        scheduler=CONSTANT,
        max_accuracy_drop=None,
    )
    trainer().fit(module, loader(images, labels))

    # With one term of the series, ∇ψ is the gradient of H + (step/2)·‖∇₁H‖².
    delta = module.delta.clone().requires_grad_()
    loss = F.cross_entropy(reference(images + delta), labels)
    (slope,) = torch.autograd.grad(loss, delta, create_graph=True)
    reference.zero_grad()
    (loss + slope.square().sum()).backward()
    for ours, theirs in zip(victim.parameters(), reference.parameters(), strict=True):
        torch.testing.assert_close((theirs - ours) / 0.01, theirs.grad, rtol=1e-6, atol=1e-10)


def test_in_order_both_levels_pass_through_the_loader_as_the_authors_code_does(victim, clean_bytes):
    victim = victim.double().eval()
    data = loader(clean_bytes[0][:12].double() / 255, clean_bytes[1][:12], batch_size=4)
    reference, batches = copy.deepcopy(victim), [*data, next(iter(data))]
    ordered = {"batch_size": 4, "clip": False, "in_order": True}
    module = IBAUModule(
        victim,
        rounds=1,
        steps_per_round=4,
        search=GradientAscent(steps=4, step_size=0.5, fixed_hessian_batch=True, **ordered),
        ball=L2Ball(1000),
        loss=PerturbedCrossEntropy(**ordered),
        indirect=IndirectTerm(solver=FixedPoint(1, step_size=2.0), steps=None, limit=None),
        optimizer=partial(torch.optim.SGD, lr=1e-5),
        scheduler=CONSTANT,
        max_accuracy_drop=None,
    )
    trainer().fit(module, data)

    delta = torch.zeros(1, 16, 16, dtype=torch.float64, requires_grad=True)

    def loss_and_slope(images, labels):
        loss = F.cross_entropy(reference(images + delta), labels)
        return loss, torch.autograd.grad(loss, delta, create_graph=True)[0]

    for batch in batches:
        delta.data += 0.5 * loss_and_slope(*batch)[1].detach()
    torch.testing.assert_close(module.delta, delta.detach())
    optimizer = torch.optim.SGD(reference.parameters(), lr=1e-5)
    for batch in batches:
        (loss, slope), (_, first_slope) = loss_and_slope(*batch), loss_and_slope(*batches[0])
        optimizer.zero_grad()
        (loss + 2 * (slope.detach() * first_slope).sum()).backward()
        optimizer.step()
    torch.testing.assert_close(victim.state_dict(), reference.state_dict())


def test_the_default_uses_the_indirect_term(victim, clean_bytes):
    data = loader(*clean_bytes)
    assert not same(cleaned(victim, data), cleaned(victim, data, indirect=IndirectTerm(steps=0)))


def test_the_result_is_the_same_however_the_loader_presents_the_images(victim, clean_bytes):
    images, labels = clean_bytes
    options = {"mean": [0.3], "std": [0.5]}
    expected = cleaned(victim, loader(images / 255, labels), **options)
    rows = [{"image": image, "label": label} for image, label in zip(images, labels, strict=True)]
    for data in (
        loader(images, labels, 1000),
        loader(images.permute(0, 2, 3, 1), labels.float(), 1, shuffle=True),
        loader((images / 255 - 0.3) / 0.5, labels, 7),
        DataLoader(rows * 2, 50),
    ):
        assert same(cleaned(victim, data, **options), expected)


def test_an_endless_loader_is_read_only_so_far(victim, clean_bytes):
    class Endless(IterableDataset):
        def __iter__(self):
            while True:
                yield clean_bytes

    assert same(cleaned(victim, DataLoader(Endless(), None)), cleaned(victim, loader(*clean_bytes)))


@pytest.mark.parametrize(
    "limits", [{}, {"max_epochs": 50}, {"max_epochs": -1}, {"min_epochs": 9}, {"max_steps": 99}]
)
def test_the_module_ends_its_own_schedule(victim, clean_bytes, limits):
    runner, module = trainer(**limits), short_defence(victim)
    runner.fit(module, loader(*clean_bytes))
    assert (runner.global_step, runner.current_epoch, module.outcome) == (4, 2, "completed")


@pytest.mark.parametrize(
    "limits",
    [{"max_epochs": 1}, {"max_steps": 3}, {"limit_train_batches": 1}, {"fast_dev_run": True}],
)
def test_a_limit_that_cuts_the_run_short_warns(victim, clean_bytes, limits):
    module = short_defence(victim)
    with pytest.warns(BackdoorMayRemainWarning, match="cut the run short"):
        trainer(**limits).fit(module, loader(*clean_bytes))
    assert module.outcome == "incomplete"


def test_a_used_trainer_does_not_pass_for_a_cleaning(victim, clean_bytes):
    runner = trainer()
    runner.fit(short_defence(copy.deepcopy(victim)), loader(*clean_bytes))
    with pytest.warns(BackdoorMayRemainWarning, match="new Trainer"):
        runner.fit(short_defence(victim), loader(*clean_bytes))


def test_the_work_is_the_same_whatever_is_found(victim, never_poisoned, clean_bytes):
    def steps(model):
        runner = trainer()
        runner.fit(short_defence(model), loader(*clean_bytes))
        return runner.global_step, runner.optimizers[0].param_groups[0]["lr"]

    assert steps(victim) == steps(never_poisoned) == (4, 0)


@pytest.mark.parametrize(("rate", "guard"), [(30.0, 0.15), (1e38, None)])
def test_a_collapsing_run_is_stopped_and_undone(victim, clean_bytes, rate, guard):
    before = copy.deepcopy(victim.state_dict())
    optimizer = partial(torch.optim.Adam, lr=rate, betas=(0.0, 0.0))
    module = short_defence(victim, optimizer=optimizer, steps_per_round=9, max_accuracy_drop=guard)
    with pytest.warns(BackdoorMayRemainWarning, match="backdoor may remain"):
        trainer(min_epochs=5).fit(module, loader(*clean_bytes))
    assert module.outcome != "completed"
    assert all(parameter.isfinite().all() for parameter in victim.parameters())
    assert guard is None or same(victim.state_dict(), before)


@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_without_labels_changed_close_calls_are_no_collapse(scale):
    original = torch.randn(500, 10) * scale
    images = SimpleNamespace(labelled=False)

    def collapsed(logits):
        return has_collapsed(torch.ones(500), credit(logits, original, images), 0.15)

    jittered = original + 0.3 * scale * torch.randn(500, 10)
    assert (jittered.argmax(1) != original.argmax(1)).float().mean() > 0.18
    assert not collapsed(jittered)
    assert collapsed(torch.randn(500, 10)) and collapsed(original * torch.nan)


def test_the_guards_images_are_not_trained_on(victim, clean_bytes):
    sizes = []

    class Counting(GradientAscent):
        def __call__(self, problem, earlier):
            sizes.append(len(problem.clean.labels))
            return super().__call__(problem, earlier)

    images = loader(*(part[:100] for part in clean_bytes))
    cleaned(victim, images, search=Counting(steps=1), screen=False)
    assert sizes == [85, 85]


def test_a_non_finite_solve_never_reaches_the_weights(victim, clean_bytes):
    class Broken(ConjugateGradient):
        def __call__(self, matvec, b):
            return b * math.nan

    class Zero(ConjugateGradient):
        def __call__(self, matvec, b):
            return b * 0

    data = loader(*clean_bytes)
    results = [cleaned(victim, data, indirect=IndirectTerm(solver=s())) for s in (Broken, Zero)]
    assert same(*results)


def test_a_non_finite_loss_is_skipped_and_reported(victim, clean_bytes):
    class Broken(AnchoredLoss):
        def __call__(self, *args):
            batch = super().__call__(*args)
            return batch._replace(loss=lambda delta: batch.loss(delta) * math.inf)

    with pytest.warns(BackdoorMayRemainWarning, match="no finite gradient"):
        assert same(cleaned(victim, loader(*clean_bytes), loss=Broken()), victim.state_dict())


def test_only_the_first_step_of_a_round_and_its_last_wait_for_the_device(victim, clean_bytes):
    waits = []

    class Watch(L.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            self.profile = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU])
            self.profile.start()

        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            self.profile.stop()
            events = self.profile.events()
            # On the CPU, some operators read scalars inside themselves.
            top = [
                e.name
                for e in events
                if not (e.cpu_parent and e.cpu_parent.name.startswith("aten"))
            ]
            waits.append(
                sum(name in ("aten::item", "aten::is_nonzero", "aten::nonzero") for name in top)
            )

    module = short_defence(victim, rounds=1, steps_per_round=4)
    trainer(callbacks=[Watch()]).fit(module, loader(*clean_bytes))
    assert waits[1:3] == [0, 0] and waits[3] > 0


@pytest.mark.parametrize("when", [{"every_n_epochs": 1}, {"every_n_train_steps": 1}])
def test_a_resumed_run_ends_at_the_same_weights(victim, clean_bytes, tmp_path, when):
    options = {"rounds": 3, "search": MultiStartSearch(steps=3)}
    unbroken = short_defence(copy.deepcopy(victim), **options)
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)
    trainer(callbacks=[saver], enable_checkpointing=True).fit(unbroken, loader(*clean_bytes))
    for checkpoint in tmp_path.glob("*.ckpt"):
        assert torch.load(checkpoint, weights_only=True)["ibau_format_version"] == 4
        resumed = short_defence(TinyNet(), **options)
        trainer().fit(resumed, loader(*clean_bytes, shuffle=True), ckpt_path=checkpoint)
        assert same(resumed.model.state_dict(), unbroken.model.state_dict()), checkpoint.name
        assert resumed.outcome == "completed"
    final = load_weights(TinyNet(), tmp_path / "step=6.ckpt")
    assert same(final.state_dict(), unbroken.model.state_dict())


def test_a_checkpoint_from_a_later_release_is_refused(victim, clean_bytes):
    runner = trainer()
    runner.fit(short_defence(victim), loader(*clean_bytes))
    runner.save_checkpoint("later.ckpt")
    torch.save(torch.load("later.ckpt") | {"ibau_format_version": 5}, "later.ckpt")
    with pytest.raises(InputError, match="upgrade"):
        trainer().fit(short_defence(victim), loader(*clean_bytes), ckpt_path="later.ckpt")


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_work(victim, clean_bytes, precision):
    module, before = short_defence(victim), victim.classifier.weight.detach().clone()
    trainer(precision=precision).fit(module, loader(*clean_bytes))
    assert module.outcome == "completed" and (victim.classifier.weight != before).any()


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_a_precision_that_cannot_work_is_refused_by_name(victim, clean_bytes, precision):
    with pytest.raises(InputError, match=precision):
        trainer(precision=precision).fit(short_defence(victim), loader(*clean_bytes))


def test_a_sharding_strategy_is_refused_by_name():

    with pytest.raises(InputError, match="FSDPStrategy"):
        support.check_strategy(SimpleNamespace(strategy=L.pytorch.strategies.FSDPStrategy()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (x[:0], y[:0]), "empty"),
        (lambda x, y: (x, y + 1), "Label 10 is out of range"),
        (lambda x, y: (x, y - 1), "Label -1 is out of range"),
        (lambda x, y: (x, y / 3), "not whole numbers"),
        (lambda x, y: (x.expand(-1, 3, -1, -1), y), "3 channel.* takes 1"),
        (lambda x, y: (x[..., :9], y), "1×16×9"),
        (lambda x, y: (x / 128 - 1, y), "look normalised: give the mean and std"),
        (lambda x, y: (x.float(), y), "divide them by 255"),
        (lambda x, y: (x * math.nan, y), "NaN"),
    ],
)
def test_bad_data_is_named_before_any_step(victim, clean_bytes, spoil, message):
    runner = trainer()
    with pytest.raises(InputError, match=message):
        runner.fit(IBAUModule(victim), loader(*spoil(*clean_bytes)))
    assert runner.global_step == 0


def test_wrong_labels_draw_a_warning(victim, clean_bytes):
    with pytest.warns(UserWarning, match="accuracy on the images is only"):
        cleaned(victim, loader(clean_bytes[0], (clean_bytes[1] + 1) % 10))


@pytest.mark.parametrize(
    "options",
    [
        {"rounds": 0},
        {"steps_per_round": 0},
        {"effort": "fast"},
        {"recipe": "theirs"},
        {"accuracy_budget": 2},
        {"images_per_pass": 0},
        {"extra_rounds": -1},
        {"max_accuracy_drop": 15},
        {"mean": [0.5]},
        {"mean": [120], "std": [60]},
    ],
)
def test_bad_options_are_named(victim, options):
    with pytest.raises(InputError, match=next(iter(options))):
        IBAUModule(victim, **options)


def test_no_data_and_nothing_to_train_are_named(victim, clean_bytes):
    with pytest.raises(InputError, match="no images"):
        trainer().fit(IBAUModule(victim))
    with pytest.raises(InputError, match="frozen"):
        trainer().fit(IBAUModule(victim.requires_grad_(False)), loader(*clean_bytes))


def test_a_checkpoint_without_the_optional_keys_resumes(victim, digits):
    first = trainer(max_epochs=1)
    with pytest.warns(BackdoorMayRemainWarning):
        first.fit(short_defence(victim), digits)
    first.save_checkpoint("half.ckpt")
    checkpoint = torch.load("half.ckpt", weights_only=True)
    state = checkpoint["state_dict"]["_extra_state"]
    del state["no_trigger_found"]
    for key in ("original", "last_good"):
        state[key] = {name: state[key][name] for name, _ in victim.named_parameters()}
    torch.save(checkpoint, "half.ckpt")
    module = short_defence(victim)
    trainer().fit(module, digits, ckpt_path="half.ckpt", weights_only=True)
    assert module.outcome == "completed"
