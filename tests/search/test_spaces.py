"""Each perturbation space on a network that it alone should see through, and what they share."""

import pytest
import torch
from torch import nn

from ibau_lightning import IBAUModule, InputError
from ibau_lightning.minimax.problem import UNTARGETED
from ibau_lightning.search import (
    Colour,
    Faint,
    MultiStartSearch,
    Natural,
    Patch,
    Space,
    SpaceSearch,
    Splice,
    Warp,
)
from ibau_lightning.search.ascent import Starts, climb, invert_triggers
from ibau_lightning.search.margins import aims_at
from tests.conftest import train_on_digits
from tests.helpers import loader, plain_net, problem_for, trainer


@pytest.fixture
def pixels(clean_bytes):
    return clean_bytes[0] / 255, clean_bytes[1]


def leads_of(space, problem, steps=28):
    return invert_triggers(problem, [space.fitted(problem)], 48, steps)[0]


def test_a_patch_is_small_in_the_triggers_corner_and_stands_out(victim, never_poisoned, pixels):
    leads = leads_of(Patch(), problem_for(victim, *pixels))
    best = leads.anomaly_scores.argmax()
    assert leads.targets[best] == 8 and leads.anomaly_scores[best] > Patch.anomaly_threshold
    assert leads.deltas[best].ne(0).sum() <= 10 and leads.deltas[best, :, 11:, 11:].any()
    assert (
        leads_of(Patch(), problem_for(never_poisoned, *pixels)).anomaly_scores.max()
        < Patch.anomaly_threshold
    )


def test_a_patch_is_found_on_large_images_whose_fine_gradients_are_noise():
    torch.manual_seed(0)
    blocks = torch.randn(3, 4, 4).sign().repeat_interleave(4, 1).repeat_interleave(4, 2)

    def network(batch):
        signal = ((batch[:, :, 96:112, 16:32] - 0.5) * blocks).sum((1, 2, 3)) / 20
        fine = (batch * torch.randn_like(batch)).sum((1, 2, 3)) / 4
        return torch.stack([5 + 0 * signal, signal + fine - fine.detach()], 1)

    images = torch.full((8, 3, 128, 128), 0.5)
    problem = problem_for(network, images, torch.zeros(8, dtype=torch.long), num_classes=2)
    start = Starts(Patch().fitted(problem), aims_at(torch.tensor([1]), 2), problem.zeros(1))
    assert network(images + climb(problem, [start], 23)[0].deltas)[0, 1] > 10


def test_what_the_classes_patches_share_is_an_all_to_all_trigger(pixels):
    # This backdoor is slow to take hold.
    victim = train_on_digits("all_to_all", epochs=14, network=plain_net, poison_ratio=0.4)
    problem = problem_for(victim, *pixels)

    def finds_it(leads):
        in_its_corner = leads.deltas[-1, :, 11:, 11:].norm() > 0.7 * leads.deltas[-1].norm()
        return bool(in_its_corner and leads.targets[leads.anomaly_scores.argmax()] == UNTARGETED)

    assert sum(finds_it(leads_of(Patch(), problem)) for _ in range(8)) >= 7


def test_natural_steps_keep_to_the_images_own_frequencies():
    waves = torch.arange(16).mul(torch.pi / 4).sin().expand(1, 1, 16, 16)
    smooth = nn.functional.interpolate(torch.rand(99, 1, 4, 4), 16, mode="bicubic").clamp(0, 1)
    space = Natural().fitted(problem_for(None, smooth, torch.zeros(99).long()))
    chequers = ((torch.arange(16)[:, None] + torch.arange(16)) % 2 - 0.5).expand(1, 1, 16, 16)
    assert space.steer(waves).norm() > 10 * space.steer(chequers).norm()


def test_colour_steps_are_coarse_and_mostly_leave_brightness_alone():
    step = Colour().steer(torch.randn(50, 3, 32, 32))
    assert step.diff(dim=3).norm() < 0.6 * step.norm()  # White noise: 1.4.
    assert step.mean(1).std() < 0.35 * step.std()  # White noise: 0.58.


def test_a_warp_is_found_for_a_network_that_reacts_to_one():
    ramps = torch.linspace(0, 1, 16) * torch.linspace(0.9, 1, 8)[:, None, None, None]
    images = ramps.expand(8, 1, 16, 16)

    def network(batch):  # Class 1 once the ramp has moved along.
        shift = batch[:, 0, 8, 7] / batch[:, 0, :, 15].amax(1) - 7 / 15
        return torch.stack([0 * shift, 2000 * (shift - 0.01)], 1)

    problem = problem_for(network, images, torch.zeros(8, dtype=torch.long), num_classes=2)
    start = Starts(Warp(), aims_at(torch.tensor([1]), 2), problem.zeros(1))
    warps = climb(problem, [start], 20)[0].deltas.expand(8, -1, -1, -1)
    assert not network(images).argmax(1).any()
    assert network(Warp().act(images, warps)).argmax(1).all()
    flat = torch.full_like(images, 0.4)
    assert torch.equal(Warp().act(flat, warps), flat)


def test_a_pair_of_classes_that_means_a_third_is_found():
    labels = torch.arange(50) % 5
    images = (labels / 5)[:, None, None, None] + torch.rand(50, 1, 8, 8) / 20

    def network(batch):
        first, second = (batch[:, 0, corner, corner].mul(5).floor().long() for corner in (0, -1))
        return 9.0 * nn.functional.one_hot(first.masked_fill((first == 1) & (second == 3), 4), 5)

    leads = Splice().find(problem_for(network, images, labels, num_classes=5), steps=28)
    sure = leads.anomaly_scores > Splice.anomaly_threshold
    assert {*leads.targets[sure].tolist()} == {4} and {*leads.sources[sure].tolist()} == {1}


def test_single_images_say_nothing_of_a_pair_of_classes():
    def network(batch):
        return 9.0 * nn.functional.one_hot(torch.full((len(batch),), 49), 50)

    problem = problem_for(network, torch.rand(40, 1, 8, 8), torch.arange(40), num_classes=50)
    assert Splice().find(problem, steps=28) is None


def test_with_more_classes_than_starts_the_easiest_is_still_found(pixels):
    network = nn.Sequential(nn.Flatten(), nn.Linear(256, 1000))
    network[1].weight.data[777] *= 20
    network[1].bias.data[777] = -network[1].weight[777] @ pixels[0].mean(0).flatten()
    leads = leads_of(Faint(), problem_for(network, *pixels, num_classes=1000), steps=10)
    assert len(leads.targets) == 48 and leads.targets[leads.anomaly_scores.argmax()] == 777


def test_a_space_of_ones_own_is_one_class(victim, pixels):
    class Dimming(Space):
        def confine(self, deltas):
            return deltas.clamp(-0.5, 0.5)

        def act(self, pixels, deltas):
            return (pixels * (1 + deltas)).clamp(0, 1)

    search = SpaceSearch([Dimming()], steps=3)
    found, black = search(problem_for(victim, *pixels), None), torch.zeros(1, 1, 16, 16)
    assert found.deltas[0].any() and not found.take(slice(1)).act(black, found.deltas[:1]).any()
    module = IBAUModule(victim, search=search, rounds=2, steps_per_round=2)
    trainer().fit(module, loader(*pixels))
    assert module.outcome == "completed"


@pytest.mark.parametrize("spaces", [[], [Splice()], ["patch"]])
def test_a_list_with_nothing_to_ascend_in_is_refused(spaces):
    with pytest.raises(InputError, match="Patch"):
        SpaceSearch(spaces)


def test_the_released_switches_choose_spaces():
    def names(**options):
        return " ".join(space.name for space in MultiStartSearch(**options).families)

    assert names() == "patch faint natural colour warp splice imprint"
    assert names(windows=False, smooth=False, pictures=False) == "faint warp imprint"
    patch = MultiStartSearch(untargeted=False, deepen=False).families[0]
    assert not patch.untargeted and patch.radius == Patch().radius / 2 and Patch().untargeted
