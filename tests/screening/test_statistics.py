"""The parts of screening, on made-up features whose triggers are known."""

import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.nn import functional as F

from ibau_lightning import InputError
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.screening.clusters import foreign_clusters
from ibau_lightning.screening.detector import Detector
from ibau_lightning.screening.features import logits_and_features
from ibau_lightning.screening.margins import Spread, without_class_shifts
from ibau_lightning.screening.probes import find_groups, matches
from ibau_lightning.screening.typical import typical_images
from tests.helpers import TinyNet

WIDTH = 200


def images_of(classes):
    """Features around a centre for each class, and ordinary margin drops."""
    centres = torch.randn(int(classes.max()) + 1, WIDTH, generator=torch.Generator().manual_seed(1))
    return centres[classes] / 2 + torch.randn(len(classes), WIDTH), torch.randn(len(classes))


def groups_of(features, classes, drops, changed, margins=8.0, others=4):
    """The changed images go evenly to so many other classes."""
    corrected = (classes + changed * (1 + torch.arange(len(classes)) // 5 % others)) % 5
    return find_groups(features, margins * F.one_hot(classes), drops, corrected)


def with_groups(*rows):
    classes = torch.arange(2000) % 5
    features, drops = images_of(classes)
    for each in rows:
        features[each] += 1.5 * torch.randn(WIDTH)
    return features, classes, drops


def test_a_shared_trigger_is_found_even_on_images_whose_margin_fell_little():
    triggered = torch.arange(3, 200, 5)
    features, classes, drops = with_groups(triggered)
    drops[triggered] = torch.linspace(1, 6, 40)
    groups = groups_of(features, classes, drops, drops > 2)
    assert groups.accusations == ((3, 40, 1.0),)
    assert groups.flagged.nonzero()[:, 0].equal(triggered)
    assert matches(groups.probes.responses(features, classes)).equal(groups.flagged)


def test_two_triggers_of_one_class_are_both_found():
    first, second = torch.arange(3, 400, 5), torch.arange(403, 480, 5)
    features, classes, drops = with_groups(first, second)
    drops[torch.cat([first, second])] = 5
    groups = groups_of(features, classes, drops, drops > 2)
    assert groups.flagged[first].all() and groups.flagged[second].all()
    assert groups.flagged.sum() == len(first) + len(second)


def test_a_weak_trigger_on_half_of_its_class_is_found_though_many_of_its_drops_are_small():
    triggered = torch.arange(2000) % 10 == 3
    features, classes, drops = with_groups()
    features[triggered] += 0.6 * torch.randn(WIDTH)
    drops[triggered] = torch.linspace(0.6, 3.3, 200)
    groups = groups_of(features, classes, drops, triggered)
    assert [each.target for each in groups.accusations] == [3]
    assert groups.flagged[triggered].float().mean() > 0.95 and not groups.flagged[~triggered].any()


@pytest.mark.parametrize(("count", "accused"), [(20, 0), (60, 1)])
def test_a_faint_likeness_is_enough_only_if_many_of_a_class_changed(count, accused):
    features, classes, drops = with_groups()
    triggered = torch.arange(3, 2000, 5)[:count]
    features[triggered] += 0.35 * torch.randn(WIDTH)
    drops[triggered] = 5
    assert len(groups_of(features, classes, drops, drops > 4).accusations) == accused


def test_the_images_of_one_trigger_do_not_lower_the_auroc_of_the_next():
    first, second = torch.arange(3, 1000, 5), torch.arange(1003, 1100, 5)
    features, classes, drops = with_groups()
    shared, own = torch.randn(2, WIDTH)
    features[first] += 3 * shared
    features[second] += 0.5 * shared + 0.35 * own
    drops[torch.cat([first, second])] = 5
    (accusation,) = groups_of(features, classes, drops, drops > 4).accusations
    assert accusation.images == 220 and accusation.auroc == 1


def test_images_that_lose_their_margin_but_share_nothing_accuse_no_class():
    features, classes, drops = with_groups()
    drops[3:200:5] = 8
    groups = groups_of(features, classes, drops, drops > 2)
    assert groups.accusations == () and not groups.doubtful.any()


def test_a_class_whose_logit_fell_as_a_whole_keeps_its_own_images():
    triggered = torch.arange(3, 800, 5)
    features, classes, drops = with_groups(triggered)
    drops[classes == 3] += 6
    drops[triggered] += 5
    changed = drops > 10
    assert groups_of(features, classes, drops, changed).doubtful.sum() > 300
    groups = groups_of(features, classes, without_class_shifts(drops, classes, changed), changed)
    assert groups.doubtful.nonzero()[:, 0].equal(triggered)


@pytest.mark.parametrize(
    ("count", "margin", "others", "accused"),
    [(20, 3, 4, 0), (20, 5, 1, 0), (20, 5, 4, 1), (20, 8, 1, 1), (60, 3, 4, 1), (60, 5, 1, 0)],
)
def test_a_group_that_the_original_was_unsure_of_is_only_doubted_unless_large_and_scattered(
    count, margin, others, accused
):
    rare = torch.arange(3, 2000, 5)[:count]
    features, classes, drops = with_groups(rare)
    margins, drops[rare] = torch.full((len(classes), 1), 8.0).index_fill(0, rare, margin), 5
    groups = groups_of(features, classes, drops, drops > 2, margins, others)
    assert len(groups.accusations) == accused and groups.doubtful[rare].all()


@pytest.mark.parametrize(
    ("in_group", "one_in", "accused"), [(10, 20, 1), (10, 6, 0), (16, 6, 1), (16, 2, 1)]
)
def test_a_model_whose_predictions_change_easily_needs_more_evidence(in_group, one_in, accused):
    group = torch.arange(3, 200, 5)
    features, classes, drops = with_groups(group)
    changed = torch.randperm(len(classes)) % one_in == 0
    drops[group], changed[group] = 5, torch.arange(40) < in_group
    assert len(groups_of(features, classes, drops, changed).accusations) == accused


def test_near_copies_that_keep_their_class_are_only_doubted():
    copies = torch.arange(3, 200, 5)
    features, classes, drops = with_groups(copies)
    drops[copies] = 3
    groups = groups_of(features, classes, drops, drops > 9)
    assert groups.accusations == () and groups.doubtful[copies].all()


def typical(features, classes, trusted=None):
    trusted = classes < 0 if trusted is None else trusted
    foreign = foreign_clusters(features, classes, trusted).possible
    return typical_images(features, classes, classes >= 0, trusted, foreign)


@pytest.mark.parametrize("count", [20, 600])
def test_typical_images_hold_no_trigger_even_where_it_is_on_most_of_its_class(count):
    sources = torch.arange(1000 + count) % 5
    features, classes = images_of(sources)[0], sources.clone()
    features[1000:] += torch.randn(WIDTH)
    classes[1000:] = 0
    chosen = typical(features, classes)
    assert not chosen[1000:].any() and classes[chosen].bincount().min() >= 60


def test_typical_images_hold_no_trigger_where_clean_label_poison_fills_its_class():
    classes = torch.arange(2000) % 5
    features = images_of(classes)[0]
    features[400::5] += 1.5 * torch.randn(WIDTH)
    chosen = typical(features, classes)
    assert not chosen[400::5].any() and classes[chosen].bincount().min() >= 70


def test_a_trigger_that_moves_features_less_than_the_images_vary_stays_out_of_a_crowded_class():
    sources = torch.arange(3000) % 5
    features, classes = images_of(sources)[0], sources.clone()
    features[:, 0] = 0.01 * torch.randn(3000)  # Clean images hardly use this feature.
    features[:, 1:] *= torch.rand(3000, 1) * 2
    features[2500:, 1:] = features[:2500:5, 1:]
    features[2500:, 0] += 1
    classes[2500:] = 0
    assert not typical(features, classes)[2500:].any()


def test_a_faint_trigger_on_images_of_many_classes_stays_out_of_a_crowded_class():
    sources = torch.arange(3000) % 10
    features = torch.randn(3000, WIDTH) + torch.randn(10, WIDTH)[sources] / 2
    triggered = (torch.arange(3000) >= 2600) & (sources != 0)
    features[triggered] += torch.randn(WIDTH) / 10
    classes = sources.masked_fill(triggered, 0)
    chosen = typical(features, classes)
    assert not chosen[triggered].any() and classes[chosen].bincount().min() >= 60


def test_copies_of_one_picture_are_the_foreign_cluster_though_they_do_not_vary():
    classes = torch.arange(2000) % 5
    features, copies = images_of(classes)[0], torch.arange(2000) >= 1600
    features[copies], classes[copies] = 2 * torch.randn(WIDTH), 0
    assert foreign_clusters(features, classes, classes < 0).distinct.equal(copies)


@pytest.mark.parametrize("seed", range(5))
def test_of_two_classes_the_farther_cluster_is_foreign(seed):
    torch.manual_seed(seed)
    classes = (torch.arange(1500) < 500).long()
    features, triggered = torch.randn(1500, WIDTH), torch.arange(1500) >= 1000
    features[triggered] += 0.3 * torch.randn(WIDTH)
    found = foreign_clusters(features, classes, classes < 0)
    assert found.possible[triggered].float().mean() > 0.95 and not found.distinct.any()


def test_only_a_split_class_has_foreign_images_and_trusted_ones_clear_them():
    classes = torch.arange(2000) % 5
    features, nothing = images_of(classes)[0], classes < 0
    assert not foreign_clusters(features, classes, nothing).possible.any()
    poisoned = (classes == 0) & (torch.arange(2000) >= 400)
    features[poisoned] += 1.5 * torch.randn(WIDTH)
    assert foreign_clusters(features, classes, nothing).distinct.equal(poisoned)
    assert not foreign_clusters(features, classes, torch.arange(2000) >= 1950).possible.any()


@pytest.mark.parametrize("strays", [1, 15])
def test_a_few_misclassified_images_do_not_make_the_rest_of_their_class_foreign(strays):
    sources = torch.arange(3000) % 10
    features = torch.randn(3000, WIDTH) + 2 * torch.randn(10, WIDTH)[sources]
    classes = sources.clone()
    classes[1 : 10 * strays : 10] = 0
    assert not foreign_clusters(features, classes, classes < 0).possible[sources == 0].any()


def test_a_class_that_is_merely_large_is_not_split():
    classes = (torch.arange(3000) % 8 - 3).clamp(min=0)
    found = foreign_clusters(images_of(classes)[0], classes, classes < 0)
    assert found.possible[classes == 0].any() and not found.distinct.any()


def test_with_few_images_in_each_class_a_crowded_class_is_left_out():
    classes = torch.cat([torch.arange(400), torch.full((25,), 7)])
    chosen = typical(images_of(classes)[0], classes)
    assert not chosen[classes == 7].any() and chosen.sum() > 150


def test_trusted_images_anchor_their_class():
    classes = torch.arange(2000) % 5
    features, trusted = images_of(classes)[0], torch.arange(2000) < 50
    features[:750:5] += torch.randn(WIDTH)  # A class's own images are the few and foreign ones.
    assert typical(features, classes)[750::5].any()
    chosen = typical(features, classes, trusted)
    assert chosen[:50].all() and not chosen[750::5].any()


@pytest.mark.parametrize(
    "network",
    [
        TinyNet,
        lambda: nn.Sequential(
            nn.Flatten(1, 2), nn.TransformerEncoderLayer(16, 2, 16, batch_first=True), nn.Flatten()
        ),
        lambda: torch.jit.script(TinyNet()),
        lambda: nn.Sequential(nn.Flatten(), nn.Linear(256, 9000), nn.Linear(9000, 3)),
    ],
)
def test_any_network_has_a_bounded_number_of_features_for_each_image_alone(network):
    classifier, pixels = Classifier(network().eval()), torch.rand(6, 1, 16, 16)
    logits, layers = logits_and_features(classifier, pixels)
    features = torch.cat(layers, 1)
    torch.testing.assert_close(logits, classifier(pixels).detach())
    assert 10 < features.shape[1] <= 3072
    alone = torch.cat(logits_and_features(classifier, pixels[2:3])[1], 1)
    torch.testing.assert_close(alone.square(), features[2:3].square(), atol=1e-4, rtol=1e-4)


def test_a_saved_detector_loads_whole():
    triggered = torch.arange(3, 200, 5)
    features, classes, drops = with_groups(triggered)
    drops[triggered] = 5
    groups = groups_of(features, classes, drops, drops > 2)
    Detector(Spread(0.25, 2.0), groups.accusations, (groups.probes,)).save("saved.safetensors")
    loaded = Detector.load("saved.safetensors")
    assert (loaded.usual_drop, loaded.accusations) == ((0.25, 2.0), groups.accusations)
    assert all(map(torch.equal, loaded.probes[0], groups.probes))


@pytest.mark.parametrize(
    ("metadata", "message"), [({"format_version": "2"}, "upgrade"), (None, "not a screening")]
)
def test_another_file_is_refused(metadata, message):
    save_file({"x": torch.ones(1)}, "other.safetensors", metadata)
    with pytest.raises(InputError, match=message):
        Detector.load("other.safetensors")
