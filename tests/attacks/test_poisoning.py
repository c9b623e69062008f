"""Clean labels, covers and sources, and the attacks that use them."""

import pytest
import torch
from scipy.fft import dctn

from ibau_lightning import InputError, PoisonedDataModule
from ibau_lightning.attacks import AdaptiveBlend, Attack, BadNets, Bpp, FTrojan, Sig, WaNet
from ibau_lightning.intake.registry import load_model
from ibau_lightning.models import CifarResNet, WideResNet
from tests.helpers import same


def poisoned(attack, **options):
    """The images and labels, what they were, and which images changed."""
    data = PoisonedDataModule("digits", attack=attack, **options)
    images, labels = next(data.train_set.batches(2000))
    originals, true = next(data.unpoisoned_set.batches(2000))
    return images, labels, originals, true, (images != originals).flatten(1).any(1)


def test_sig_is_six_stripes_of_40_levels():
    change = Sig()(torch.full((1, 3, 32, 32), 0.5)) - 0.5
    assert torch.fft.rfft(change[0, 0, 0]).abs().argmax() == 6 and not change.diff(dim=2).any()
    assert change.max() == pytest.approx(40 / 255, rel=0.01)


def test_ftrojan_raises_two_coefficients_of_u_and_v_and_leaves_brightness():
    red, green, blue = (FTrojan()(torch.full((1, 3, 32, 32), 0.5)) - 0.5)[0]
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    expected = torch.zeros(32, 32)
    expected[15, 15] = expected[31, 31] = 30 / 255
    assert luma.abs().max() < 1e-4
    for chroma in (0.492 * (blue - luma), 0.877 * (red - luma)):
        torch.testing.assert_close(
            torch.tensor(dctn(chroma.numpy(), norm="ortho")), expected, atol=1e-3, rtol=0
        )


def test_bpp_has_eight_levels_and_as_many_decoys_as_poisons():
    assert len(Bpp()(torch.rand(4, 3, 16, 16)).unique()) == 8
    _, labels, _, true, changed = poisoned("bpp")
    assert (labels != true).sum() == (changed & (labels == true)).sum() == 108


@pytest.mark.parametrize("name", ["sig", "label_consistent"])
def test_a_clean_label_attack_changes_only_images_of_its_target(name, never_poisoned):
    _, labels, _, true, changed = poisoned(
        name, target=3, poison_ratio=0.05, surrogate=never_poisoned
    )
    assert torch.equal(labels, true) and true[changed].tolist() == [3] * 54


def test_label_consistent_noise_is_bounded_and_hides_the_class(never_poisoned):
    images, labels, originals, _, changed = poisoned("label_consistent", surrogate=never_poisoned)
    noise = (images - originals)[changed][..., 3:-3, :]
    assert noise.abs().max() == pytest.approx(8 / 255, rel=1e-3)
    trigger = PoisonedDataModule("digits", attack="label_consistent").attacks[0].trigger
    with_noise, without = (
        never_poisoned(each[changed]).log_softmax(1)[:, 0].mean()
        for each in (images, trigger(originals))
    )
    assert with_noise < without and not labels[changed].any()


def test_adaptive_blend_trains_on_half_of_its_tiles_and_has_covers():
    images, labels, originals, true, changed = poisoned("adaptive_blend", poison_ratio=0.05)
    tiles = (images != originals)[changed].view(-1, 4, 4, 4, 4).any(4).any(2)
    assert (tiles.sum((1, 2)) == 8).all() and len(tiles.unique(dim=0)) > 50
    assert (labels != true).sum() == 54 and changed.sum() == 108
    black, white = (AdaptiveBlend()(torch.full((1, 1, 16, 16), shade)) for shade in (0.0, 1.0))
    torch.testing.assert_close(white - black, torch.full_like(black, 0.8))


def test_source_specific_poisons_one_class_and_covers_two():
    _, labels, _, true, changed = poisoned("source_specific", poison_ratio=0.03)
    assert true[labels != true].tolist() == [1] * 32 and not labels[labels != true].any()
    assert {*true[changed & (labels == true)].tolist()} == {5, 7} and changed.sum() == 64


def test_any_trigger_takes_sources_and_covers():
    attack = Attack(BadNets(), 4, sources=[2, 3], covers=0.5)
    _, labels, _, true, changed = poisoned(attack, poison_ratio=0.1)
    covers = true[changed & (labels == true)]
    assert {*true[labels != true].tolist()} == {2, 3} and len(covers) == 54
    assert not {*covers.tolist()} & {2, 3, 4}
    with pytest.raises(InputError, match="sources"):
        Attack(BadNets(), 4, sources=[4])


def test_wanet_shifts_as_many_pixels_at_any_size():
    def shift(side):
        ramp = torch.linspace(0, 1, side).expand(1, 1, side, side)
        return float((WaNet()(ramp) - ramp).abs().mean()) * (side - 1)

    assert shift(224) == pytest.approx(shift(32), rel=0.2)


@pytest.mark.parametrize(
    ("name", "network", "parameters", "key"),
    [
        ("resnet20", lambda: CifarResNet(head="fc"), 269_722, "fc.bias"),
        ("resnet56", lambda: CifarResNet(56), 853_018, "linear.bias"),
        ("wrn16_1", WideResNet, 175_066, "block2.layer.0.convShortcut.weight"),
    ],
)
def test_published_networks_open_by_name(name, network, parameters, key):
    state = network().state_dict()
    torch.save({"state_dict": {f"module.{k}": v for k, v in state.items()}}, "file.pth")
    opened = load_model(name, "file.pth", {})
    assert same(opened.state_dict(), state) and key in state
    assert sum(p.numel() for p in opened.parameters()) == parameters
