"""The default method: the bank of δ, the anchored loss, and the accuracy budget."""

import copy
import logging
from dataclasses import replace
from functools import partial

import lightning as L
import pytest
import torch
from torch import nn

from ibau_lightning import IBAUModule, PoisonedDataModule
from ibau_lightning.attacks import Attack, Blend
from ibau_lightning.callbacks import BackdoorMetrics
from ibau_lightning.intake.specs import Spec
from ibau_lightning.minimax import PerturbedCrossEntropy
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.search import AnchoredLoss, Faint, Patch, SpaceSearch
from ibau_lightning.unlearning import budget
from ibau_lightning.unlearning.augmentation import mirrorable
from ibau_lightning.unlearning.candidates import Candidates
from tests.conftest import train_on_digits
from tests.helpers import cleaned, loader, plain_net, problem_for, same, short_defence, trainer


@pytest.fixture
def pixels(clean_bytes):
    return clean_bytes[0] / 255, clean_bytes[1]


def bank_of(problem, spaces, **options):
    search = SpaceSearch(spaces, **options).fitted(problem)
    return search, search(problem, None)


def test_a_faint_backdoor_goes_although_no_inversion_looks_for_it():
    attack = Attack(Blend(alpha=0.1), 1)
    victim = train_on_digits(attack, epochs=20, network=plain_net)
    module = IBAUModule(victim, steps_per_round=80, search=SpaceSearch([Patch()], steps=1))
    scores = BackdoorMetrics()
    trainer(callbacks=[scores]).fit(module, PoisonedDataModule("digits", attack=attack))
    before, after = scores.history[0], scores.history[-1]
    assert before["asr"] > 0.9 and after["asr"] < 0.15
    assert after["acc"] > max(0.9, before["acc"] - 0.02)


@pytest.mark.parametrize(
    ("classes", "rows", "covered"), [(10, 10, 10), (43, 43, 43), (1000, 48, 48)]
)
def test_every_class_has_deltas_as_far_as_a_bounded_bank_allows(pixels, classes, rows, covered):
    network = nn.Sequential(nn.Flatten(), nn.Linear(256, classes))
    _, bank = bank_of(problem_for(network, *pixels, num_classes=classes), [Faint()], steps=1)
    targets = bank.targets[bank.kinds > 0]
    assert (len(targets), len(targets.unique())) == (rows, covered)


def test_the_outer_steps_own_gradient_ascends_the_bank(never_poisoned, pixels):
    network = never_poisoned.eval()
    problem = problem_for(network, *pixels)
    search, bank = bank_of(problem, [Faint()], steps=1, blind_share=1.0)
    blind = (bank.kinds > 0).nonzero()[:, 0]
    for _ in range(60):
        drawn = bank.take(rows := search.draw(problem, bank, 17))
        deltas = drawn.deltas.requires_grad_()
        (slopes,) = torch.autograd.grad(
            AnchoredLoss()(problem, drawn, network).loss(deltas), deltas
        )
        search.ascend(problem, bank, rows, slopes)

    def lead(deltas):
        """Of the label over each δ's target."""
        logits = network((pixels[0][:20, None] + deltas).clamp(0, 1).flatten(0, 1))
        labels, targets = pixels[1][:20].repeat_interleave(len(blind)), bank.targets[blind]
        rows = torch.arange(len(logits))
        return (logits[rows, labels] - logits[rows, targets.repeat(20)]).mean()

    found = bank.deltas[blind]
    assert lead(found) < lead(found.flip(2, 3)) - 0.5


def test_a_suspected_trigger_gets_most_draws_and_only_the_per_class_deltas_move(victim, pixels):
    problem = problem_for(victim.eval(), *pixels)
    search, bank = bank_of(problem, [Patch(), Faint()], blind_share=0.0)
    assert (bank.targets[search.draw(problem, bank, 500)] == 8).float().mean() > 0.8
    before, rows = bank.deltas.clone(), torch.arange(len(bank.kinds))
    search.ascend(problem, bank, rows, torch.randn_like(before))
    moved = (bank.deltas != before).flatten(1).any(1)
    assert bank.targets[0] == 8 and not moved[0] and moved.equal(bank.moving)
    assert bank.targets[moved].sort().values.tolist() == [*range(10)]


def test_denial_sees_a_gain_that_the_error_does_not(pixels):
    def network(batch):  # Class 2 gains 10 from δ, and still loses by 90.
        corner = batch[:, 0, 0, 0]
        return torch.stack([100 + 0 * corner, 0 * corner, 10 * corner], 1)

    found = Candidates.additive(torch.ones(1, 1, 16, 16), torch.tensor([2]), torch.zeros(1))
    problem = problem_for(network, pixels[0], 0 * pixels[1], num_classes=3)
    problem = replace(problem, ball=type(problem.ball)(1000))
    blind, seeing = (
        AnchoredLoss(denial=denial, noise_share=0)(problem, found, network).loss(found.deltas)
        for denial in (0, 1)
    )
    assert blind < 1e-3 and seeing > 1


@pytest.mark.parametrize(
    ("present", "classes", "least", "most"),
    [
        (10, 10, 1.8, 1.8),
        (2, 2, 1.8, 1.8),
        (400, 1000, 1.5, 1.8),
        (8, 10, 0.3, 0.7),
        (2, 10, 0, 0.1),
    ],
)
def test_the_fewer_classes_have_images_the_less_a_run_may_press(present, classes, least, most):
    labels = torch.arange(present).repeat(1200 // present)
    labels[0] = classes - 1  # One image does not stand for its class.
    assert least <= budget.strength_limits(0.02, labels, classes)[1] <= most


def test_classes_without_images_keep_their_accuracy(never_poisoned, pixels):
    images, labels = pixels
    given, answers = labels < 2, never_poisoned.eval()(images).argmax(1)
    module = IBAUModule(never_poisoned, steps_per_round=40, search=SpaceSearch([Faint()], steps=2))
    trainer().fit(module, loader(images[given].repeat(8, 1, 1, 1), labels[given].repeat(8)))
    assert module._progress.method["strength"] <= 0.1
    assert (module.model.eval()(images).argmax(1) == answers)[~given].float().mean() > 0.9


def test_labels_take_nothing_from_a_class_without_images(pixels):
    bias = torch.zeros(3, requires_grad=True)

    def network(batch):
        return bias + 0 * batch[:, 0, 0, :3]

    problem = problem_for(network, pixels[0], pixels[1] % 2, num_classes=3)
    found = Candidates.additive(problem.zeros(1), torch.tensor([0]), torch.zeros(1))
    loss = AnchoredLoss(label_share=1.0, denial=0).fitted(problem, steps=1)
    (slope,) = torch.autograd.grad(loss(problem, found, network).loss(found.deltas), bias)
    assert slope[2].abs() < 0.01


@pytest.mark.parametrize(("allowed", "pace"), [(0.005, 0.5), (0.02, 1), (0.04, 1)])
def test_a_tight_budget_shortens_the_steps(victim, pixels, allowed, pace, monkeypatch):
    monkeypatch.setattr(budget, "_ENOUGH_IMAGES", 1)
    runner = trainer()
    runner.fit(short_defence(victim, rounds=1, accuracy_budget=allowed), loader(*pixels))
    assert runner.optimizers[0].pace == pytest.approx(pace)


@pytest.mark.parametrize(("loss", "obeys"), [(AnchoredLoss, True), (PerturbedCrossEntropy, False)])
def test_the_budget_steers_our_loss_and_leaves_the_papers_alone(victim, pixels, loss, obeys):
    def weights(allowed):
        options = {"steps_per_round": 21, "loss": loss(batch_size=8), "max_accuracy_drop": None}
        ruinous = partial(torch.optim.Adam, lr=0.05)
        return cleaned(
            victim, loader(*pixels), accuracy_budget=allowed, optimizer=ruinous, **options
        )

    assert same(weights(0.0), weights(1.0)) != obeys


def test_only_classes_that_the_network_knows_in_a_mirror_are_mirrored():
    def network(batch):  # Bright on the left, on the right, or in the middle.
        return batch[:, 0, 0, [0, 2, 1]]

    labels = torch.arange(30) % 3
    images = torch.eye(3)[[0, 2, 1]][labels][:, None, None].repeat(1, 1, 3, 1)
    problem = problem_for(network, images, labels, num_classes=3)
    assert mirrorable(problem).tolist() == [False, False, True]


def test_a_tilt_gives_longer_steps_to_layers_that_see_more_places(victim, pixels):
    optimizer = WhitenedMomentum(victim.parameters(), tilt=0.3)
    optimizer.calibrate(victim, lambda: victim(pixels[0][:9]), torch.Generator())
    layers = victim.features[0], victim.features[4], victim.classifier
    first, second, head = (optimizer.state[layer.weight]["rate"] for layer in layers)
    assert first / second == pytest.approx(4**0.3) and head < 1 < second


def test_a_step_stays_short_where_the_clean_images_excite_nothing():
    layer = nn.Linear(512, 4, bias=False)
    optimizer, before = (
        WhitenedMomentum(layer.parameters(), lr=0.01, damping=1e-4),
        layer.weight.detach().clone(),
    )
    layer.weight.data[:, 0] = before[:, 0] = 9
    optimizer.calibrate(layer, lambda: layer(torch.eye(512)[:1]).detach(), torch.Generator())
    layer.weight.grad = torch.randn_like(before)
    optimizer.step()
    assert (layer.weight.detach() - before).norm() / before.norm() == pytest.approx(0.16, rel=1e-3)


def test_a_config_may_give_the_optimizers_arguments_without_its_class():
    spec = Spec(IBAUModule, {"optimizer": {"init_args": {"lr": 0.001}}}, "test", skip={"model"})
    assert spec.settings["optimizer"]["class_path"].endswith("WhitenedMomentum")


def test_a_run_resumes_between_two_rounds_and_keeps_its_effort(victim, pixels):
    def module(effort):
        return short_defence(
            copy.deepcopy(victim), effort=effort, steps_per_round=23, accuracy_budget=0
        )

    whole, first = module("thorough"), trainer(max_epochs=1)
    torch.manual_seed(0)
    trainer().fit(whole, loader(*pixels))
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="cut the run short"):
        first.fit(module("thorough"), loader(*pixels))
    first.save_checkpoint("half.ckpt")
    with pytest.warns(UserWarning, match="goes on as effort='thorough'"):
        trainer().fit(resumed := module("quick"), loader(*pixels), ckpt_path="half.ckpt")
    assert same(resumed.model.state_dict(), whole.model.state_dict())
    assert resumed.accuracy_spent == whole.accuracy_spent != 0


def test_images_without_labels_will_do(victim, pixels):
    answers = victim.eval()(pixels[0]).argmax(1)
    module = IBAUModule(victim, effort="quick")
    scores = BackdoorMetrics()
    trainer().fit(module, torch.utils.data.DataLoader(pixels[0], 50))
    (scored,) = trainer(callbacks=[scores]).test(
        module, PoisonedDataModule("digits"), verbose=False
    )
    assert scored["asr"] < 0.1 and (victim(pixels[0]).argmax(1) == answers).float().mean() > 0.94


def test_a_run_says_how_long_it_takes_and_what_is_left(victim, pixels, caplog):
    runner = L.Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
    with caplog.at_level(logging.INFO, "lightning.pytorch.utilities.rank_zero"):
        runner.fit(short_defence(victim), loader(*pixels))
    assert "Unlearning will take about" in caplog.text
    assert runner.progress_bar_metrics["left"] == "a second"
