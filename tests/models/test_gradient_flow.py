"""Networks that stop the gradient, or need their passes split."""

import copy

import pytest
import torch
from torch import nn

from ibau_lightning import IBAUModule, InputError
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.gradient_flow import differentiable
from ibau_lightning.tuned.memory import images_that_fit
from tests.helpers import cleaned, loader, trainer


class Step(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, images):
        return self.function(images)


def slope(classifier, pixels):
    pixels = pixels.clone().requires_grad_()
    return torch.autograd.grad(classifier(pixels)[:, 0].sum(), pixels)[0]


@pytest.mark.parametrize(
    "step",
    [
        lambda x: (x * 255).round() / 255,
        lambda x: torch.floor(x * 255 + 0.5) / 255,
        lambda x: (x * 255).round_().div_(255),
        lambda x: (x * 255 + 0.5).to(torch.uint8).float() / 255,
        lambda x: (x * 510 + 1) // 2 / 255,
        lambda x: x.detach(),
        lambda x: x.data,
        lambda x: 0.99 * x.detach() + 0.01 * x.flip(3).flip(3),
        torch.no_grad()(lambda x: torch.cat([x]) * 1),
        torch.inference_mode()(lambda x: x * 1),
    ],
)
def test_the_gradient_is_passed_through(step, victim, clean_bytes):
    pixels = clean_bytes[0][:4] / 255
    plain = Classifier(nn.Sequential(Step(step), victim).eval())
    opened = differentiable(plain, pixels)
    found, true = slope(opened, pixels), slope(Classifier(victim), pixels)
    assert torch.cosine_similarity(found.flatten(), true.flatten(), 0) > 0.99


def test_a_branch_that_is_hidden_beside_an_open_one_is_found(victim, clean_bytes):
    pixels = clean_bytes[0][:4] / 255
    hidden = Step(lambda x: 0.9 * x.detach() + 0.1 * x.flip(3))
    assert differentiable(Classifier(nn.Sequential(hidden, victim)), pixels).straight_through
    own = Step(lambda x: x + ((x > 0.5).float() - x).detach())
    assert not differentiable(Classifier(nn.Sequential(own, victim)), pixels).straight_through


def test_a_backbone_under_no_grad_is_cleaned_as_any_other(victim, clean_bytes):
    expected = cleaned(victim, loader(*clean_bytes), tuned=False)

    class Sealed(type(victim)):
        def forward(self, images):
            with torch.no_grad():
                features = self.features(images)
            return self.classifier(features.flatten(1))

    victim.__class__ = Sealed
    torch.testing.assert_close(cleaned(victim, loader(*clean_bytes), tuned=False), expected)


@pytest.mark.parametrize(
    "step",
    [lambda x: (x > 0.5).float(), torch.sign, lambda x: torch.from_numpy(x.detach().numpy())],
)
def test_a_layer_without_a_gradient_is_named(step, victim, clean_bytes):
    runner = trainer()
    with pytest.raises(InputError, match="No gradient passes the layer '0', a Step"):
        runner.fit(IBAUModule(nn.Sequential(Step(step), victim)), loader(*clean_bytes))
    assert runner.global_step == 0


def test_a_quantised_layer_is_named(victim):
    victim.classifier = torch.ao.nn.quantized.dynamic.Linear(256, 10)
    with pytest.raises(InputError, match="'classifier' is quantised"):
        IBAUModule(victim)


def test_split_passes_give_the_same_cleaning(victim, clean_bytes, monkeypatch):
    monkeypatch.setattr(
        "ibau_lightning.training.step._CALIBRATION_IMAGES", 16
    )  # It takes one pass.
    victim, sizes = victim.double(), []
    expected = cleaned(victim, loader(*clean_bytes))

    def note(layer, inputs):
        sizes.append(len(inputs[0]) * inputs[0].requires_grad)

    victim.register_forward_pre_hook(note)
    torch.testing.assert_close(cleaned(victim, loader(*clean_bytes), images_per_pass=16), expected)
    assert max(sizes) == 16


def test_larger_images_get_smaller_passes():
    network = nn.Sequential(nn.Conv2d(3, 8, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    small, large = (images_that_fit(network, torch.rand(1, 3, side, side)) for side in (32, 320))
    assert small == pytest.approx(100 * large, rel=0.02)


def test_a_pruned_network_keeps_its_zeros(victim, clean_bytes):
    weight = victim.classifier.weight.data
    weight[weight.abs() < weight.abs().median()] = 0
    after = cleaned(copy.deepcopy(victim), loader(*clean_bytes))["classifier.weight"]
    assert (after == 0).equal(weight == 0) and not after.equal(weight)
