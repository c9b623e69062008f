import math

import pytest
import torch
from torch import nn

from ibau_lightning import InputError
from ibau_lightning.bounds import _matrices, linear_bound, network_bound
from ibau_lightning.models import SmallResNet


def test_the_linear_bound_matches_a_sum_by_hand():
    images, labels = torch.eye(2).repeat(5000, 1), torch.tensor([0, 1]).repeat(5000)
    bound = linear_bound(torch.eye(2), images, labels, torch.tensor([0.5, 0]), margin=0.6)
    assert bound.empirical_risk == 0.5
    assert bound.complexity == pytest.approx(2 * math.sqrt(2) * 1.5 / 100)
    assert bound.sampling == pytest.approx(3 * math.sqrt(math.log(20) / 20_000))
    assert not bound.vacuous and str(bound) == "error ≤ 0.579"


def test_the_network_bound_matches_a_sum_by_hand():
    model = nn.Sequential(nn.Linear(2, 2, False), nn.ReLU(), nn.Linear(2, 2, False))
    model[0].weight.data, model[2].weight.data = torch.diag(torch.tensor([2.0, 1])), torch.eye(2)
    images, labels = torch.eye(2).repeat(50, 1), torch.tensor([0, 1]).repeat(50)
    bound = network_bound(model, images, labels, torch.zeros(2), radius=0.5, margin=0.5)
    ratios = (3 * (1 + 2 * 10 * 0.5) / 2) ** (2 / 3) + 2 ** (2 / 3)
    covering = 48 * math.log(100) * 20 * math.sqrt(math.log(4 * 102)) / 50 * 2 * ratios**1.5
    assert bound.complexity == pytest.approx(0.08 + covering, rel=1e-4)
    assert bound.empirical_risk == 0 and bound.vacuous and "vacuous" in str(bound)


@pytest.mark.parametrize("layer", [nn.Conv2d(2, 3, 3, padding=1), nn.BatchNorm2d(2).eval()])
def test_a_layers_norms_are_those_of_its_matrix(layer):
    layer.weight.data.normal_()
    image = torch.rand(1, 2, 4, 4)
    matrix = torch.autograd.functional.jacobian(layer, image).view(-1, 32)
    with torch.no_grad():
        ((spectral, summed, rows),) = _matrices(layer, image)
    assert spectral == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2)), rel=0.02)
    assert summed == pytest.approx(float(matrix.norm(dim=1).sum()), rel=1e-4)
    assert rows == len(matrix)


def test_a_real_networks_bound_is_vacuous(victim, digits):
    images, labels = next(digits.defender_set.batches(200))
    bound = network_bound(victim, images, labels, torch.zeros(1, 16, 16))
    assert bound.empirical_risk < 0.3 and bound.vacuous


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SmallResNet(in_channels=1), {}, "not its layers in order"),
        (nn.Sequential(nn.Flatten(), nn.GELU()), {}, "GELU"),
        (nn.Flatten(), {"radius": 0.1}, "outside radius"),
        (nn.Flatten(), {"confidence": 95}, "confidence=95"),
    ],
)
def test_what_the_theorem_does_not_cover_is_refused(model, options, message):
    images = torch.rand(4, 1, 8, 8)
    with pytest.raises(InputError, match=message):
        network_bound(model, images, torch.arange(4), images[0], **options)
