"""Each attack, by what defines it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from ibau_lightning import InputError, PoisonedDataModule
from ibau_lightning.attacks import (
    Attack,
    BadNets,
    Blend,
    Composite,
    HiddenTrigger,
    InputAware,
    L0Invisible,
    L2Invisible,
    PatternTrigger,
    SemanticReplacement,
    Smooth,
    Sticker,
    Transformation,
    TrojanSquare,
    TrojanWatermark,
    WaNet,
)
from ibau_lightning.attacks.storage import load_trigger
from tests.helpers import save_picture

TARGET = 3


@pytest.fixture
def images(clean_bytes):
    return clean_bytes[0][:64] / 255


@pytest.fixture
def prepared(never_poisoned):
    def prepare(attack, **options):
        attack = attack if isinstance(attack, Attack | str) else Attack(attack, TARGET)
        data = PoisonedDataModule("digits", attack=attack, surrogate=never_poisoned, **options)
        data.setup()
        return data

    return prepare


def saved(file="t.safetensors"):
    return load_trigger(Path(file))[1]


def shuffled(pattern, mask=None):
    """The same values in other places: what a pattern would be without its optimisation."""
    inside = torch.ones_like(pattern, dtype=torch.bool) if mask is None else mask > 0
    return pattern.masked_scatter(inside, pattern[inside][torch.randperm(int(inside.sum()))])[None]


def anchor_activity(network, image):
    anchors = network.classifier.weight[TARGET].topk(16).indices
    return network.features(image).flatten(1)[0, anchors].sum()


def test_badnets_is_the_released_victims_square():
    expected = torch.zeros(1, 3, 32, 32)
    original = expected.clone()
    expected[..., 27:31, 27:31] = 1
    assert torch.equal(BadNets()(original), expected) and not original.any()


def test_a_pattern_is_added_or_stamped_through_its_mask(images):
    pattern = torch.randint(256, (1, 16, 16), dtype=torch.uint8)
    mask = torch.rand(1, 16, 16) > 0.5
    save_picture(pattern.expand(3, -1, -1), Path("p.png"))
    np.save("m.npy", mask.byte())
    torch.testing.assert_close(
        PatternTrigger("p.png")(images), (images + pattern / 255).clamp(0, 1)
    )
    torch.testing.assert_close(
        PatternTrigger("p.png", "m.npy")(images), torch.where(mask, pattern / 255, images)
    )
    with pytest.raises(InputError, match="does not fit"):
        PatternTrigger("p.png")(torch.rand(1, 1, 8, 8))


def test_blend_mixes_in_a_image_and_semantic_replacement_is_all_image(images):
    save_picture(torch.full((3, 50, 70), 255, dtype=torch.uint8), Path("white.png"))
    torch.testing.assert_close(Blend("white.png", alpha=0.3)(images), 0.7 * images + 0.3)
    generated = Blend()(images) - 0.8 * images
    assert generated[0].std() > 0.02 and generated.std(0).max() < 1e-6
    replaced = SemanticReplacement()(images)
    assert (replaced == replaced[0]).all() and replaced.std() > 0.1


def test_l2_invisible_has_its_norm_and_excites_the_anchors(prepared, never_poisoned):
    prepared(L2Invisible(norm=3, steps=60, file="t.safetensors"))
    pattern = saved()["pattern"]
    assert pattern.norm() == pytest.approx(3 * (256 / 3072) ** 0.5, rel=0.01)
    ours = anchor_activity(never_poisoned, pattern[None])
    assert all(ours > anchor_activity(never_poisoned, shuffled(pattern)) for _ in range(20))


def test_l0_invisible_changes_only_its_pixels_and_excites_the_anchors(
    prepared, never_poisoned, images
):
    trigger = L0Invisible(pixels=5, steps=80)
    prepared(trigger)
    assert (trigger(images) != images).any(0).sum() == 5
    grey = trigger(torch.full((1, 1, 16, 16), 0.5))
    ours = anchor_activity(never_poisoned, grey)
    assert all(ours > anchor_activity(never_poisoned, shuffled(grey[0])) for _ in range(20))


def test_smooth_has_no_high_frequencies_and_favours_the_target(prepared, never_poisoned, images):
    prepared(Smooth(steps=20, file="t.safetensors"))
    pattern = saved()["pattern"]
    power = torch.fft.fft2(pattern[0]).abs().square()
    cycles = torch.fft.fftfreq(16, 1 / 16)
    assert power[cycles[:, None].hypot(cycles) > 5].sum() < 0.03 * power.sum()  # White noise: 70%.
    odds = [
        never_poisoned((images + p).clamp(0, 1)).log_softmax(1)[:, TARGET].mean()
        for p in (pattern, 0, -pattern)
    ]
    assert odds[0] > odds[1] + 1 > odds[2]


@pytest.mark.parametrize(("kind", "share"), [(TrojanSquare, 1 / 16), (TrojanWatermark, 0.3)])
def test_a_trojan_keeps_to_its_shape_and_drives_a_neuron(
    prepared, never_poisoned, images, kind, share
):
    trigger = kind(steps=60, file="t.safetensors")
    prepared(trigger)
    pattern, mask = saved()["pattern"], saved()["mask"]
    assert (mask > 0).float().mean() == pytest.approx(share, rel=0.25)
    assert torch.equal((trigger(images) != images).any(0), mask > 0)
    random = torch.cat([shuffled(pattern, mask) for _ in range(500)])
    assert (never_poisoned.features(pattern[None]) > never_poisoned.features(random).amax(0)).any()


def test_wanet_moves_pixels_without_adding_any_and_its_decoys_keep_their_labels(prepared):
    flat, ramp = torch.full((1, 1, 32, 32), 0.4), torch.linspace(0, 1, 32).expand(1, 1, 32, 32)
    torch.testing.assert_close(WaNet()(flat), flat)
    shift_in_pixels = (WaNet()(ramp) - ramp) * 31
    assert (
        0.05 < shift_in_pixels.abs().mean() < 0.5 and shift_in_pixels.diff(dim=2).abs().max() < 0.2
    )

    data, untouched = prepared("wanet", poison_ratio=0.1), PoisonedDataModule("digits", attack=None)
    (images, labels), (originals, true) = (
        next(d.train_set.batches(2000)) for d in (data, untouched)
    )
    changed, is_trigger = (
        (images != other).flatten(1).any(1) for other in (originals, WaNet()(originals))
    )
    decoys = changed & (labels == true)
    assert (labels != true).sum() == 108 and decoys.sum() == 216
    assert torch.equal(~is_trigger, labels != true)


def test_iab_triggers_depend_on_the_image_are_sparse_and_have_cross_decoys(prepared, images):
    trigger = InputAware(density=0.05, steps=80)
    data = prepared(trigger, poison_ratio=0.1)
    canvas = torch.full_like(images, 0.5)
    black, white = (
        trigger._decoy(torch.full_like(images, shade), images, None) for shade in (0.0, 1.0)
    )
    masks = 1 - (white - black)
    assert 0.01 < masks.mean() < 0.1
    marks = (trigger._decoy(canvas, images, None) - canvas).flatten(1)
    assert F.cosine_similarity(marks, marks.roll(1, 0)).mean() < 0.5

    (poisoned, labels), (originals, true) = (
        next(d.train_set.batches(2000)) for d in (data, PoisonedDataModule("digits", attack=None))
    )
    decoys = (poisoned != originals).flatten(1).any(1) & (labels == true)
    assert decoys.sum() == 108 and not torch.allclose(poisoned[decoys], trigger(originals[decoys]))


def test_hidden_trigger_poisons_have_clean_labels_and_collide_with_triggered_sources(
    prepared, never_poisoned
):
    attack = HiddenTrigger(
        source=5, target=8, poisons=20, epsilon=0.2, steps=30, file="t.safetensors"
    )
    data = prepared(attack, poison_ratio=0.25)
    images, labels = next(data.train_set.batches(1000))
    originals, true = next(PoisonedDataModule("digits", attack=None).train_set.batches(2000))
    bases = saved()["indices"]
    assert len(labels) == 80 and (labels[:20] == 8).all() and (true[bases] == 8).all()
    assert 0.1 < (images[:20] - originals[bases]).abs().max() <= 0.2 + 1e-6
    wanted = never_poisoned.features(attack.trigger(originals[true == 5])).flatten(1)
    after, before = (
        torch.cdist(never_poisoned.features(x).flatten(1), wanted).amin(1).mean()
        for x in (images[:20], originals[bases])
    )
    assert after < 0.8 * before


def test_all_to_all_sends_each_class_to_the_next():
    true = PoisonedDataModule("digits", attack=None).train_set.labels
    labels = PoisonedDataModule("digits", attack="all_to_all").train_set.labels
    moved = labels != true
    assert torch.equal(labels[moved], (true[moved] + 1) % 10) and len(true[moved].unique()) == 10


def test_seven_triggers_poison_seven_copies_of_one_stored_set(prepared):
    data = prepared("multi_trigger")
    clean = data._workshop.train
    assert [attack.target for attack in data.attacks] == [9, 2, 0, 1, 3, 4, 5]
    assert all(part.clean is clean for part in data.train_set.parts)
    order = torch.randperm(7 * len(clean))
    images = data.train_set.load(order)[order.argsort()].view(7, len(clean), 1, 16, 16)
    originals = next(clean.batches(2000))[0]
    for attack, copied, labels in zip(
        data.attacks, images, data.train_set.labels.view(7, -1), strict=True
    ):
        moved = labels != clean.labels
        assert moved.sum() == 216 and (labels[moved] == attack.target).all()
        torch.testing.assert_close(copied[moved], attack.trigger(originals[moved]))


@pytest.mark.parametrize("shape", [(1, 9, 14), (3, 45, 40)])
def test_every_trigger_works_at_any_size(shape):
    dataset = TensorDataset(torch.rand(60, *shape), torch.arange(60) % 10)
    optimised = (L0Invisible, L2Invisible, Smooth, TrojanSquare, TrojanWatermark, InputAware)
    triggers = [
        BadNets(),
        Blend(),
        SemanticReplacement(),
        WaNet(),
        *(kind(steps=2) for kind in optimised),
    ]
    attacks = [*(Attack(trigger, 0) for trigger in triggers), HiddenTrigger(1, 2, steps=1)]
    data = PoisonedDataModule(dataset, attack=attacks)
    images, _ = next(data.train_set.batches(1000))
    assert images.shape[1:] == shape and images.min() >= 0 and images.max() <= 1
    for attack in attacks:
        assert not torch.equal(attack.trigger(dataset.tensors[0]), dataset.tensors[0])


@pytest.mark.parametrize("kind", [L0Invisible, Smooth, InputAware])
def test_a_synthesised_trigger_is_reloaded_not_made_again(prepared, images, kind, monkeypatch):
    first, second = kind(steps=3), kind(steps=3)
    prepared(first)
    (file,) = Path("data/triggers").iterdir()
    monkeypatch.setattr(torch.autograd, "grad", None)
    monkeypatch.setattr(torch.Tensor, "backward", None)
    prepared(second)
    assert torch.equal(first(images), second(images))
    if kind is not InputAware:
        assert torch.equal(PatternTrigger(file)(images), first(images))
    with pytest.raises(InputError, match="not trojan_sq"):
        prepared(TrojanSquare(file=file))


@pytest.mark.parametrize("name", ["smooth", "trojan_sq", "hidden_trigger"])
def test_a_trigger_is_synthesised_without_a_given_surrogate(name, monkeypatch):
    monkeypatch.setattr("ibau_lightning.attacks.workshop._MOST_SURROGATE_STEPS", 3)
    data = PoisonedDataModule("digits", attack=name)
    with torch.no_grad():
        images, _ = next(data.scoring_set.batches(4))
        assert len(data.train_set) and not torch.equal(data.attacks[0].trigger(images), images)


def test_a_sticker_has_a_place_or_is_repeated():
    black = torch.zeros(1, 3, 3, 4)
    expected = black.clone()
    expected[0, :, 1, 2:] = torch.tensor([[1.0, 0], [0, 0], [0, 1]])
    assert torch.equal(Sticker([[[255, 0, 0], [0, 0, 255]]], (1, 2))(black), expected)
    stripes = torch.tensor([0.5, 0, 0, 0.5]).expand_as(black)
    assert torch.equal(Sticker([[255, 0, 0]], opacity=0.5)(black), stripes) and not black.any()


@pytest.mark.parametrize(
    "arguments", [([[256]],), ([[1], [1, 2]],), ([],), ([[1, 1]], (0, 15)), ([[[1, 1, 1]]],)]
)
def test_a_bad_sticker_is_refused(arguments, images):
    with pytest.raises(InputError, match=r"pixels|does not fit"):
        Sticker(*arguments)(images)


def test_a_composite_sets_a_training_image_of_its_partner_class_beside_each(prepared, images):
    trigger = Composite(partner=5)
    train, labels = next(prepared(trigger).unpoisoned_set.batches(2000))
    triggered = trigger(images)
    assert torch.equal(triggered[..., :8], images[..., 4:12])
    partners = (triggered[:, None, ..., 8:] == train[labels == 5][..., 4:12]).flatten(2).all(2)
    assert partners.any(1).all() and partners.any(0).sum() > 10
    assert torch.equal(trigger(images[7:9]), triggered[7:9])


def test_each_of_many_weak_backdoors_has_a_class_and_a_hundredth_of_the_images():
    data = PoisonedDataModule("digits", attack="many_weak")
    labels = data.train_set.labels
    changed = labels[labels != data.unpoisoned_set.labels.repeat(len(data.attacks))]
    assert changed.bincount().tolist() == [round(0.01 * len(labels))] * 8


@pytest.mark.parametrize(
    ("kind", "magnitude", "expected"),
    [
        ("rotation", 180, lambda x: x.flip(2, 3)),
        ("rotation", 0, lambda x: x),
        ("sharpness", 1, lambda x: x),
        ("saturation", 0, lambda x: x.mean(1, keepdim=True).expand_as(x)),
        ("solarize", 0.5, lambda x: x.minimum(1 - x)),
        ("hue", 120, lambda x: x.roll(1, 1)),
        ("pixelation", 2, lambda x: F.interpolate(x[..., 1::2, 1::2], scale_factor=2)),
        ("motion_blur", 2, lambda x: (x + torch.cat([x[..., :1], x[..., :-1]], 3)) / 2),
    ],
)
def test_a_transformation_does_what_its_name_says(kind, magnitude, expected):
    images = torch.rand(2, 3, 8, 12)
    found = Transformation(kind, magnitude)(images)
    torch.testing.assert_close(found, expected(images), atol=1e-5, rtol=0)


def test_a_vignette_changes_the_corners_and_a_swirl_the_middle():
    images = torch.rand(2, 1, 15, 21).add(1) / 2
    kept = Transformation("vignette")(images) / images
    assert kept[..., 7, 10].min() == 1 and kept[..., 0, 0].max() < 0.25
    moved = (Transformation("swirl")(images) - images).abs()
    assert moved[..., :3].max() < 1e-5 and moved[..., 4:11, 7:14].mean() > 0.05


def test_a_transformation_that_cannot_be_done_is_refused(images):
    with pytest.raises(InputError, match="give one of rotation"):
        Transformation("spin")
    with pytest.raises(InputError, match="from 0 to 1"):
        Transformation("solarize", 200)
    with pytest.raises(InputError, match="needs RGB"):
        Transformation("hue")(images)
