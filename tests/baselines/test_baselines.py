import copy
import math
import warnings

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.nn import functional as F

from ibau_lightning import BackdoorMayRemainWarning, InputError, PoisonedDataModule, baselines
from ibau_lightning.baselines import augmentation, detector, neural_cleanse, tabor
from ibau_lightning.baselines.deepinspect import TriggerGenerator
from ibau_lightning.baselines.ft_sam import worst_change
from ibau_lightning.baselines.nad import attention
from ibau_lightning.baselines.sau import shared_examples
from ibau_lightning.baselines.uap_training import deepfool
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.models import SmallResNet, SmallVGG
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.features import channel_reader, outputs_of, stage_ends
from tests.helpers import (
    SHORT_BASELINES,
    TinyNet,
    loader,
    problem_for,
    same,
    short_baseline,
    trainer,
)

ON_CLEAN_IMAGES = [name for name in SHORT_BASELINES if name != "DPTraining"]


def fitted(module, data, **options):
    torch.manual_seed(0)
    trainer(**options).fit(module, data)
    return module


def scores(module, data):
    return measure(module, data.scoring_set, data.attacks)


def test_every_exported_baseline_is_covered():
    assert set(SHORT_BASELINES) == set(baselines.__all__)


@pytest.mark.parametrize("name", SHORT_BASELINES)
def test_a_baseline_changes_the_weights_and_nothing_else(name, victim, digits):
    before = copy.deepcopy(victim)
    module = fitted(short_baseline(name, victim), digits)
    assert module.outcome == "completed" and module.model is victim and not victim.training
    assert repr(victim) == repr(before) and victim.state_dict().keys() == before.state_dict().keys()
    assert not same(victim.state_dict(), before.state_dict())
    assert all(p.requires_grad and p.isfinite().all() for p in victim.parameters())
    assert not any(layer._forward_hooks or layer._backward_hooks for layer in victim.modules())


@pytest.mark.parametrize("name", ON_CLEAN_IMAGES)
def test_a_resumed_baseline_ends_where_an_unbroken_one_does(name, victim, digits):
    whole = fitted(short_baseline(name, copy.deepcopy(victim)), digits)
    first = trainer(max_epochs=1)
    torch.manual_seed(0)
    with pytest.warns(BackdoorMayRemainWarning, match="cut the run short"):
        first.fit(short_baseline(name, copy.deepcopy(victim)), digits)
    first.save_checkpoint("half.ckpt")
    resumed = short_baseline(name, victim)
    trainer().fit(resumed, digits, ckpt_path="half.ckpt", weights_only=True)
    assert resumed.outcome == "completed"
    assert same(resumed.model.state_dict(), whole.model.state_dict())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FineTuning", {"rounds": 0}),
        ("FineTuning", {"batch_size": 0}),
        ("FTSAM", {"rho": -1}),
        ("FinePruning", {"accuracy_drop": 20}),
        ("NAD", {"beta": -1}),
        ("NeuralCleanse", {"triggered_share": 2}),
        ("DeepInspect", {"search_steps": 0}),
        ("SAU", {"radius": float("nan")}),
        ("UAPTraining", {"search_images": 0}),
        ("ANP", {"threshold": 2}),
        ("D3", {"allowed_loss": -1}),
        ("TABOR", {"check_images": 0}),
        ("DPTraining", {"noise_multiplier": -1}),
    ],
)
def test_a_bad_option_is_refused_by_name(name, options):
    with pytest.raises(InputError, match=next(iter(options))):
        getattr(baselines, name)(TinyNet(), **options)


def test_fine_tuning_learns_in_train_mode(digits):
    module = baselines.FineTuning(TinyNet(), rounds=3, batch_size=32, shift=False)
    assert scores(fitted(module, digits), digits)["acc"] > 0.8
    assert module.model.features[1].num_batches_tracked == 150


def test_crops_move_an_image_by_up_to_four_pixels_of_32_and_fill_with_black():
    pixels = torch.ones(2000, 2, 32, 32)
    pixels[:, :, 16, 16] = 2
    crops = augmentation.cropped(problem_for(None, pixels / 2, torch.zeros(2000).long()), pixels)
    shifts = (crops[:, 1] == 2).nonzero()[:, 1:] - 16
    assert len(shifts.unique(dim=0)) == 81 and shifts.abs().max() == 4
    assert torch.equal((crops[:, 0] > 0).sum((1, 2)), (32 - shifts.abs()).prod(1))


@pytest.mark.parametrize(("flip", "blind", "flips"), [(None, 0, 0), (None, 1, 1), (False, 1, 0)])
def test_images_are_mirrored_only_if_that_keeps_the_predictions(flip, blind, flips, victim, digits):
    class EitherWay(nn.Sequential):
        def forward(self, pixels):
            return super().forward(pixels) + super().forward(pixels.flip(3))

    module = short_baseline("FineTuning", EitherWay(victim) if blind else victim, flip=flip)
    with warnings.catch_warnings(action="ignore"):
        assert fitted(module, digits)._flips == flips


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("NAD", [0.1] * 2 + [0.01] * 18),
        ("SAU", [0.0001] * 20),
        ("FineTuning", [0.005 * (1 + math.cos(math.pi * step / 20)) for step in range(20)]),
    ],
)
def test_a_baseline_follows_its_own_papers_rates(name, rates, victim, digits):
    seen = []

    def note(trainer, *_):
        seen.append(trainer.optimizers[0].param_groups[0]["lr"])

    module = short_baseline(name, victim, steps_per_round=10)
    fitted(module, digits, callbacks=[LambdaCallback(on_train_batch_start=note)])
    assert seen == pytest.approx(rates)


def test_anp_prunes_the_neuron_that_one_push_turns_against_the_labels():
    """Feature 0 gives the label. Feature 1 is dormant, just under the ReLU's threshold."""
    labels = torch.arange(200) % 2
    pixels = torch.stack([labels.float(), torch.rand(200).round()], 1).view(-1, 1, 1, 2)
    model = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(2), nn.ReLU(), nn.Linear(2, 2))
    with torch.no_grad():
        model[1].running_mean.fill_(0.5), model[1].running_var.fill_(0.25)
        model[1].bias.copy_(torch.tensor([0, -1.2]))
        model[3].weight.copy_(torch.tensor([[-4.0, 0], [4, 100]]))
        model[3].bias.copy_(torch.tensor([2.0, -2]))
    before = copy.deepcopy(model.state_dict())
    options = {"rounds": 1, "shift": False, "flip": False, "tuned": False}
    fitted(baselines.ANP(model, **options), loader(pixels, labels))
    before["1.weight"][1] = 0
    assert same(model.state_dict(), before)

    model[1].weight.data[1] = 1
    fitted(baselines.ANP(model, radius=0.01, **options), loader(pixels, labels))
    assert model[1].weight.tolist() == [1, 1]


def test_anp_refuses_a_network_without_neurons_to_scale(digits):
    with pytest.raises(InputError, match="use another defence"):
        fitted(baselines.ANP(nn.Sequential(nn.Flatten(), nn.Linear(256, 10))), digits)


def test_d3_turns_the_head_away_at_its_old_norm_and_stays_accurate(victim, digits):
    old = victim.classifier.weight.detach().flatten().clone()
    module = fitted(baselines.D3(victim, rounds=6, batch_size=32, shift=False), digits)
    new = victim.classifier.weight.flatten()
    assert new.norm().item() == pytest.approx(old.norm().item(), rel=1e-4)
    assert F.cosine_similarity(new, old, 0) < -0.2
    after = scores(module, digits)
    assert after["acc"] > 0.8 and after["asr"] < 0.2


def test_d3_charges_each_image_only_for_its_excess_loss(victim):
    module = baselines.D3(victim)
    module._progress.method = {"old_head": victim.classifier.weight.detach().clone()}
    module._progress.method["old_head"][0, 0] += 3
    loss = module._objective(torch.tensor([[9.0, 0], [0, 0]]), torch.tensor([0, 0]), None)
    assert loss.item() == pytest.approx(0.5 * (math.log(2) - 0.1) / 2 - 3)


def test_sharpness_is_the_largest_rise_inside_the_scaled_ball():
    weights, gradient = torch.randn(2, 20)
    change = worst_change(weights, gradient, rho=2)
    assert (change / weights).norm() == pytest.approx(2, rel=1e-4)
    others = 2 * F.normalize(torch.randn(1000, 20)) * weights
    assert (others @ gradient).max() < change @ gradient


def test_ft_sam_steps_from_its_own_weights_by_the_gradient_at_the_disturbed_ones(digits):
    model = nn.Sequential(nn.Flatten(), nn.Linear(256, 10))
    pixels, labels = next(digits.defender_set.batches(1000))
    start = nn.utils.parameters_to_vector(model.parameters()).detach().clone()

    def slope(weights):
        weights = weights.clone().requires_grad_()
        logits = pixels.flatten(1) @ weights[:-10].view(10, 256).T + weights[-10:]
        return torch.autograd.grad(F.cross_entropy(logits, labels), weights)[0]

    options = {"rounds": 1, "steps_per_round": 1, "batch_size": len(labels), "tuned": False}
    options |= {"label_smoothing": 0, "shift": False, "optimizer": lambda p: torch.optim.SGD(p, 1)}
    fitted(baselines.FTSAM(model, **options), digits)
    expected = start - slope(start + worst_change(start, slope(start), rho=2))
    assert torch.allclose(nn.utils.parameters_to_vector(model.parameters()), expected, atol=1e-4)


def test_fine_pruning_takes_the_dormant_channels_and_keeps_them_pruned(victim, digits):
    victim.features[5].bias.data[[3, 11]] = -50
    module = fitted(short_baseline("FinePruning", victim, accuracy_drop=0.1), digits)
    pruned = module._progress.method["pruned"].tolist()
    assert set(pruned[:2]) == {3, 11} and 2 < len(pruned) < 15
    unread = victim.classifier.weight.view(10, 16, -1).abs().sum((0, 2)) == 0
    assert unread.nonzero()[:, 0].tolist() == sorted(pruned)


def test_layers_are_found_by_running_the_network():
    pixels = torch.rand(2, 3, 32, 32)
    vgg, resnet = Classifier(SmallVGG()), Classifier(SmallResNet())
    assert stage_ends(vgg, pixels) == ["features.5", "features.13", "features.21"]
    assert stage_ends(resnet, pixels) == ["layer1", "layer2", "layer3", "layer4"]
    assert channel_reader(vgg, pixels) == ("classifier", 128)
    assert channel_reader(resnet, pixels) == ("linear", 128)
    flat = Classifier(nn.Sequential(nn.Flatten(), nn.Linear(3072, 7), nn.Linear(7, 2)))
    assert channel_reader(flat, pixels) == ("2", 7)


def test_nad_draws_the_students_attention_to_the_teachers(victim, digits):
    pixels = next(digits.scoring_set.batches(64))[0]

    def gap(beta):
        module = short_baseline("NAD", copy.deepcopy(victim), beta=beta, steps_per_round=15)
        teacher, maps = TinyNet().eval(), []
        teacher.load_state_dict(fitted(module, digits)._progress.method["teacher"])
        for network in (module.model, teacher):
            with outputs_of(network, ["features.6"]) as seen:
                network(pixels)
            maps.append(attention(seen["features.6"]))
        return F.mse_loss(*maps)

    assert gap(1000) < gap(0) / 2


@pytest.mark.parametrize("layers", [["classifier"], ["absent"]])
def test_nad_refuses_layers_that_have_no_attention_map(victim, digits, layers):
    with pytest.raises(InputError, match="name some such as features"):
        fitted(short_baseline("NAD", victim, layers=layers), digits)


def test_the_anomaly_index_counts_deviations_below_the_median():
    indices = detector.anomaly_indices(torch.tensor([1.0, 9, 10, 11, 30]))
    assert indices.tolist() == pytest.approx([v / 1.4826 for v in (9, 1, 0, -1, -20)])
    assert not detector.anomaly_indices(torch.ones(4)).any()


@pytest.mark.parametrize("name", ["NeuralCleanse", "TABOR", "DeepInspect"])
def test_a_detector_names_the_target_and_unlearns_its_trigger(name, victim, digits):
    options = {"search_steps": 200, "search_batch_size": 20}
    options |= {} if name == "DeepInspect" else {"search_batch_size": 8, "check_images": 16}
    module = getattr(baselines, name)(victim, batch_size=32, rounds=6, shift=False, **options)
    assert module.suspected_targets is None and scores(module, digits)["asr"] > 0.9
    fitted(module, digits)
    assert 8 in module.suspected_targets and module._progress.method["scores"].argmin() == 8
    after = scores(module, digits)
    assert after["asr"] < 0.3 and after["acc"] > 0.85


@pytest.mark.parametrize("name", ["NeuralCleanse", "TABOR", "DeepInspect"])
def test_a_detector_that_finds_nothing_says_so_and_changes_nothing(name, victim, digits):
    before = copy.deepcopy(victim.state_dict())
    with pytest.warns(BackdoorMayRemainWarning, match="No trigger was found"):
        module = fitted(short_baseline(name, victim, threshold=1e9), digits)
    assert module.outcome == "no_trigger_found" and module.suspected_targets == []
    assert same(victim.state_dict(), before)


@pytest.mark.parametrize("name", ["NeuralCleanse", "TABOR", "DeepInspect"])
def test_a_detector_unlearns_by_sgd_on_images_as_they_are(name, victim, digits, monkeypatch):
    for change in ("cropped", "flipped"):
        monkeypatch.delattr(f"ibau_lightning.baselines.base.{change}")
    module = fitted(short_baseline(name, victim, threshold=1e-6), digits)
    (optimizer,) = module.trainer.optimizers
    assert module.outcome == "completed" and type(optimizer) is torch.optim.SGD
    assert (optimizer.defaults["lr"], optimizer.defaults["momentum"]) == (0.01, 0.9)


def test_the_cost_of_a_mask_follows_its_success_with_patience():
    costs = neural_cleanse._Costs(torch.arange(3))
    for check in range(5):
        costs.adapt(torch.tensor([True, False, check % 2 == 0]))
    assert costs.values.tolist() == pytest.approx([2e-3, 1e-3 / 2**1.5, 1e-3])


def test_success_is_judged_on_a_thousand_images(victim, digits, monkeypatch):
    checks = []
    monkeypatch.setattr(neural_cleanse._Costs, "adapt", lambda _, works: checks.append(works))
    problem = problem_for(victim, *next(digits.defender_set.batches(300)))
    module = baselines.NeuralCleanse(victim, search_steps=60, search_batch_size=50)
    module._smallest(problem, torch.tensor([8]))
    assert len(checks) == 3


def test_tabors_penalties_grow_to_their_full_weight(victim, digits, monkeypatch):
    penalties = [torch.zeros(1, requires_grad=True) for _ in range(5)]
    waiting = iter(penalties)
    monkeypatch.setattr(baselines.TABOR, "_penalty", lambda *_: next(waiting))
    problem = problem_for(victim, *next(digits.defender_set.batches(300)))
    baselines.TABOR(victim, search_steps=5)._smallest(problem, torch.tensor([8]))
    assert [each.grad.item() for each in penalties] == pytest.approx([1e-4, 1e-3, 1e-2, 0.1, 1])


def test_tabor_weighs_stray_pattern_in_bytes(victim, digits):
    problem = problem_for(victim, *next(digits.defender_set.batches(300)))
    none, batch = torch.zeros(1, 1, 1, 16, 16), problem.draw(4)
    white, black = (
        baselines.TABOR(victim)._penalty(problem, none, none + level, torch.tensor([8]), *batch)
        for level in (1, 0)
    )
    assert (white - black).item() == pytest.approx(1e-5 * 256 * (255 + 255**2), rel=1e-4)


def test_tabor_penalises_scatter_and_a_trigger_that_fails_alone(victim, digits):
    compact, scattered = torch.zeros(2, 1, 1, 1, 16, 16)
    compact[..., 4:6, 4:6], scattered[..., 2:8:3, 2:8:3] = 1, 1
    assert tabor.elastic(compact) == tabor.elastic(scattered) == 8
    assert (tabor.roughness(compact), tabor.roughness(scattered)) == (8, 16)

    problem = problem_for(victim, *next(digits.defender_set.batches(300)))
    real = digits.attacks[0].trigger(torch.zeros(1, 1, 16, 16))[None]
    masks, targets = torch.cat([real, compact]), torch.tensor([8, 8])
    module, white = baselines.TABOR(victim), torch.ones_like(masks)
    assert module._penalty(problem, masks, masks, targets, *problem.draw(16)).argmin() == 0
    assert module._scores(problem, masks, white, targets).argmin() == 0


def test_deepinspects_generator_depends_on_the_class_and_on_its_noise(victim, digits):
    generator = TriggerGenerator(problem_for(victim, *next(digits.defender_set.batches(300))))
    first, again, other = generator(torch.tensor([0, 0, 1]))
    assert first.shape == (1, 16, 16) and 0 < (first - again).norm() < (first - other).norm()


def test_deepfool_reaches_the_nearest_boundary_of_a_linear_classifier():
    layer, image = nn.Linear(16, 4).requires_grad_(False), torch.full((1, 1, 4, 4), 0.5)
    layer.weight *= 20
    layer.bias.copy_(torch.tensor([2.0, 1, 0, -1]) - layer.weight.sum(1) / 2)
    change = deepfool(lambda x: layer(x.flatten(1)), image, 0)
    nearest = (torch.tensor([1.0, 2, 3]) / (layer.weight[1:] - layer.weight[0]).norm(dim=1)).min()
    assert layer((image + change).flatten(1)).argmax() != 0
    assert nearest < change.norm() < 1.05 * nearest
    assert not deepfool(lambda x: layer(x.flatten(1)), image, 1).any()


def test_the_universal_perturbation_misleads_unseen_images(victim, digits):
    original = copy.deepcopy(victim)
    module = fitted(short_baseline("UAPTraining", victim, rounds=1, search_images=60), digits)
    pixels, labels = next(digits.scoring_set.batches(200))
    noise = module.delta.flatten()[torch.randperm(256)].view_as(module.delta)
    errors = [
        (original((pixels + delta).clamp(0, 1)).argmax(1) != labels).float().mean()
        for delta in (module.delta, noise)
    ]
    assert errors[0] > errors[1] + 0.15


def test_sau_finds_mistakes_that_two_networks_share(victim, never_poisoned, digits):
    pixels, labels = next(digits.scoring_set.batches(100))

    def shared(steps):
        examples = shared_examples(victim, never_poisoned, pixels, labels, 0.3, steps)
        assert (examples - pixels).abs().max() <= 0.3 + 1e-6
        first, second = victim(examples).argmax(1), never_poisoned(examples).argmax(1)
        return ((first == second) & (first != labels)).float().mean()

    assert shared(5) > shared(0) + 0.2


def test_sau_does_not_take_a_mistake_on_the_clean_image_for_its_own_success():
    def network(pixels):
        return F.pad(pixels.flatten(1).sum(1, keepdim=True), (1, 0), value=10.0)

    # The answer is 0 and the label 1. Not yet misled, the search goes on against the label.
    examples = shared_examples(network, network, torch.zeros(1, 1, 1, 1), torch.tensor([1]), 1, 2)
    assert examples.item() == -1


def test_sau_unlearns_what_fine_tuning_at_its_rate_does_not(victim, digits):
    options = {"rounds": 2, "batch_size": 32, "optimizer": lambda p: torch.optim.Adam(p, 0.003)}
    asr = [
        scores(fitted(kind(copy.deepcopy(victim), shift=False, **options), digits), digits)["asr"]
        for kind in (baselines.SAU, baselines.FineTuning)
    ]
    assert asr[0] < asr[1] - 0.3


@pytest.mark.parametrize("noise", [0, 30])
def test_dp_clips_each_image_and_adds_noise_of_the_stated_size(noise, digits):
    seen = []

    class Recording(torch.optim.SGD):
        def step(self, closure=None):
            seen.append(torch.cat([p.grad.flatten() for p in self.param_groups[0]["params"]]))

    options = {"rounds": 1, "steps_per_round": 2, "max_grad_norm": 0.01, "optimizer": Recording}
    fitted(baselines.DPTraining(TinyNet(), noise_multiplier=noise, **options), digits)
    assert len(seen) == 2
    if noise:
        assert seen[1].std() == pytest.approx(noise * 0.01 / 32, rel=0.1)
    else:  # Clipping the mean instead would leave it at the bound.
        assert 0 < seen[1].norm() < 0.008


def test_dp_starts_from_scratch_on_the_poisoned_images(victim, never_poisoned):
    data = PoisonedDataModule("digits", poison_ratio=0.5, batch_size=32)
    options = {"rounds": 3, "noise_multiplier": 0, "optimizer": lambda p: torch.optim.Adam(p, 0.02)}
    first, second = (
        fitted(baselines.DPTraining(m, **options), data) for m in (victim, never_poisoned)
    )
    assert same(first.model.state_dict(), second.model.state_dict())
    assert scores(second, data)["asr"] > 0.8


def test_dp_cut_short_is_not_completed(digits):
    with warnings.catch_warnings(action="ignore"):
        module = fitted(short_baseline("DPTraining", TinyNet()), digits, max_steps=1)
    assert module.outcome == "incomplete"
