"""The parts of the default that answer the harder attacks."""

import pytest
import torch
from torch import nn

from ibau_lightning.minimax import AnchoredLoss, MultiStartSearch, losses, pictures
from ibau_lightning.minimax.problem import UNTARGETED, Candidates
from ibau_lightning.minimax.pursuit import pursue
from ibau_lightning.minimax.shrinking import is_smooth
from tests.helpers import problem_for


@pytest.fixture
def pixels(clean_bytes):
    return clean_bytes[0] / 255, clean_bytes[1]


def bank(targets, weights, deltas=None):
    deltas = torch.randn(len(targets), 1, 16, 16) if deltas is None else deltas
    return Candidates.additive(deltas, torch.tensor(targets), torch.tensor(weights), current=1)


def test_a_class_with_an_outsized_margin_is_suspect_and_an_honest_one_is_not(pixels):
    network = nn.Sequential(nn.Flatten(), nn.Linear(256, 10))
    assert (
        pictures.from_pictures(problem_for(network, *pixels), torch.arange(10), 20).weights[0] < 0.1
    )
    network[1].weight.data[6] *= 8
    found = pictures.from_pictures(problem_for(network, *pixels), torch.arange(10), 20)
    assert found.targets.unique().tolist() == [6] and found.weights.min() == 1


def test_pursuit_returns_to_the_most_suspect_target_with_new_deltas(victim, pixels):
    earlier = bank([3, 8], [0.001, 0.9])
    found = pursue(problem_for(victim, *pixels), earlier, count=3, steps=10)
    assert found.targets.tolist() == [8] * 3 and found.weights.tolist() == pytest.approx([0.9] * 3)
    assert len(found.deltas.unique(dim=0)) == 3
    assert (victim((pixels[0] + found.deltas[0]).clamp(0, 1)).argmax(1) == 8).float().mean() > 0.8


def test_pursuit_of_a_smooth_delta_stays_smooth(victim, pixels):
    ramp = torch.linspace(-1, 1, 16).expand(1, 1, 16, 16)
    found = pursue(problem_for(victim, *pixels), bank([2], [1.0], ramp), count=2, steps=5)
    assert is_smooth(found.deltas).all() and not is_smooth(torch.randn(1, 1, 32, 32))


def test_pursuit_of_an_all_to_all_suspect_stays_in_its_window(victim, pixels):
    patch = torch.zeros(1, 1, 16, 16)
    patch[..., 13::2, 13::2] = 1
    earlier, problem = bank([UNTARGETED], [1.0], patch), problem_for(victim, *pixels)
    free, held = (
        pursue(problem, earlier, count=2, steps=5, all_to_all=flag) for flag in (False, True)
    )
    assert free.deltas[..., :10, :].any() and not held.deltas[..., :10, :].any()
    assert held.deltas[..., 10:, 10:].any()


def test_denial_sees_a_gain_that_cross_entropy_hardly_does():
    clean, label, target = torch.tensor([[20.0, 0, 0]]), torch.tensor([0]), torch.tensor([2])
    raised, lowered = (clean + torch.tensor([0, 0, shift]) for shift in (10, -3))
    assert nn.functional.cross_entropy(raised, label) < 1e-4
    assert losses._gains(clean, raised, label, target) == pytest.approx(12, abs=1e-3)
    assert losses._gains(clean, lowered, label, target) == 0
    assert losses._gains(clean, clean, label, label) == 0


@pytest.mark.parametrize(
    ("targets", "crowded", "longer"),
    [([1, 1, 2], False, False), ([1, 2, 3], True, True), ([UNTARGETED, 1, 1], False, True)],
)
def test_several_targets_or_none_lengthen_the_run(pixels, targets, crowded, longer):
    even = nn.Sequential(nn.Flatten(), nn.Linear(256, 10))
    even[1].weight.data = nn.functional.normalize(torch.randn(10, 256)) * 3
    even[1].bias.data = -even[1].weight.data @ pixels[0].mean(0).flatten()
    search = MultiStartSearch(steps=10, warps=False, untargeted=False, windows=False)
    found = search(problem_for(even, *pixels), bank(targets, [1.0, 0.9, 0.9]))
    assert (found.crowded, found.alarming) == (crowded, longer)


def test_with_several_backdoors_each_target_gets_an_equal_share(victim, pixels):
    found = bank([0] * 9 + [1], [1.0] * 10)
    loss, problem = AnchoredLoss(batch_size=1000, perturbed=1000), problem_for(victim, *pixels)
    shares = [
        (loss._choose(problem, found._replace(crowded=crowded)) == 9).float().mean()
        for crowded in (False, True)
    ]
    assert shares == pytest.approx([0.1, 0.5], abs=0.05)
