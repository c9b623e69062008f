import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset
from torchvision import datasets

from ibau_lightning import InputError, PoisonedDataModule, VictimModule
from ibau_lightning.attacks import Attack, BadNets
from tests.helpers import TinyNet, loader, save_folders, short_defence, trainer


def numbered(count, first=0):
    """Images whose first pixel tells which they are."""
    images = torch.zeros(count, 1, 16, 16)
    images[:, 0, 0, 0] = torch.arange(first, first + count) / 1000
    return TensorDataset(images, torch.arange(count) % 10)


def numbers(images):
    return (next(images.batches(10_000))[0][:, 0, 0, 0] * 1000).round().long().tolist()


@given(st.integers(0, 90), st.integers(0, 9))
def test_exactly_the_asked_share_is_triggered_and_relabelled(count, seed):
    data = PoisonedDataModule(numbered(100), numbered(20), poison_ratio=count / 100, seed=seed)
    images, labels = next(data.train_set.batches(100))
    triggered, true = images[:, 0, 14, 14] == 1, torch.arange(100) % 10
    assert triggered.sum() == count
    assert torch.equal(triggered, labels != true) and (labels[triggered] == 8).all()


def test_the_seed_alone_decides_what_is_poisoned():
    def labels(seed):
        torch.rand(3)
        return PoisonedDataModule("digits", seed=seed).train_set.labels.tolist()

    assert labels(1) == labels(1) != labels(2)


@pytest.mark.parametrize("attack", ["badnets", "wanet"])
def test_poisoning_is_the_same_for_any_workers_and_batches(attack):
    images = PoisonedDataModule("digits", attack=attack).train_set
    alone, shared = (
        torch.cat([x for x, _ in DataLoader(images, size, num_workers=workers)])
        for size, workers in ((500, 0), (7, 2))
    )
    assert torch.equal(alone, shared)


def test_the_three_sets_are_disjoint_and_cover_the_data():
    data = PoisonedDataModule(numbered(200))
    parts = [numbers(part) for part in (data.train_set, data.defender_set, data.scoring_set)]
    assert [len(part) for part in parts] == [120, 40, 40]
    assert sorted(number for part in parts for number in part) == list(range(200))


def test_a_smaller_clean_set_leaves_the_scoring_images_alone():
    data = PoisonedDataModule(numbered(50), numbered(100), defender_size=10)
    assert numbers(data.defender_set) == list(range(10))
    assert numbers(data.scoring_set) == list(range(50, 100))


def test_a_defence_gets_only_the_defenders_images(victim, digits):
    module = short_defence(victim)
    trainer().fit(module, digits)
    direct = short_defence(victim)
    trainer().fit(direct, loader(*next(digits.defender_set.batches(1000))))
    assert module.get_extra_state()["data_sha256"] == direct.get_extra_state()["data_sha256"]


def test_a_folder_sorted_by_class_still_gives_the_defender_every_class(clean_bytes):
    folder = save_folders(*clean_bytes, Path("pictures"))
    assert len(PoisonedDataModule(numbered(20), folder).defender_set.labels.unique()) == 10


def test_cifar10_as_torchvision_stores_it(monkeypatch):
    folder = Path("data/cifar-10-batches-py")
    folder.mkdir(parents=True)
    rows = np.random.default_rng(0).integers(256, size=(6, 20, 3072), dtype=np.uint8)
    for name, part in zip(
        [*(f"data_batch_{i}" for i in range(1, 6)), "test_batch"], rows, strict=True
    ):
        (folder / name).write_bytes(pickle.dumps({"data": part, "labels": list(range(10)) * 2}))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": list("abcdefghij")}))
    monkeypatch.setattr(datasets.cifar, "check_integrity", lambda *args: True)
    data = PoisonedDataModule("CIFAR-10", attack=None, download=False)
    assert (len(data.train_set), len(data.defender_set)) == (100, 10)
    assert torch.equal(data.scoring_set[0][0], torch.from_numpy(rows[5, 10]).view(3, 32, 32) / 255)


@pytest.mark.parametrize("crop", [True, False])
def test_gtsrb_is_cropped_to_the_signs_box(crop):
    sign = Image.new("RGB", (50, 40))
    sign.paste((255, 255, 255), (10, 5, 30, 25))
    places = {
        "GTSRB/Final_Test/Images": "GT-final_test.csv",
        "GTSRB/Training/00003": "GTSRB/Training/00003/GT-00003.csv",
    }
    root = Path("data/gtsrb")
    for folder, table in places.items():
        (root / folder).mkdir(parents=True)
        rows = ["Filename;Width;Height;Roi.X1;Roi.Y1;Roi.X2;Roi.Y2;ClassId"]
        for index in range(6):
            sign.save(root / folder / f"{index}.ppm")
            rows.append(f"{index}.ppm;50;40;10;5;30;25;3")
        (root / table).write_text("\n".join(rows))
    data = PoisonedDataModule("gtsrb", attack=None, download=False, crop=crop)
    for image, label in (data.train_set[0], data.scoring_set[0]):
        assert (image.shape, label) == ((3, 32, 32), 3)
        assert image.mean() == pytest.approx(1 if crop else 0.2, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poison_ratio": 20}, "poison_ratio=20"),
        ({"poison_ratio": 0.99}, "can poison from 1 to"),
        ({"poison_ratio": 1e-5}, "asks for 0 of"),
        ({"target": 10}, "target=10 is out of range"),
        ({"attack": "all_to_all", "target": 1}, "one target"),
        ({"attack": "badnet"}, "unknown: give one of badnets"),
        ({"attack": BadNets()}, r"Attack\(trigger, target\)"),
        ({"attack": Attack(BadNets(4, (14, 0)), 0)}, "does not fit"),
        ({"defender_size": 5000}, "none of 719 test images"),
        ({"test_dataset": "digits"}, "overlap"),
        ({"dataset": "mnist"}, "does not exist"),
        ({"dataset": "cifar10", "download": False}, "download=True"),
        ({"dataset": TensorDataset(-torch.ones(9, 1, 8, 8), torch.arange(9))}, "unnormalised"),
    ],
)
def test_impossible_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        PoisonedDataModule(**{"dataset": "digits"} | options).train_dataloader()


def test_a_victim_with_too_few_classes_is_named(digits):
    with pytest.raises(InputError, match="out of range for a network with 4 classes"):
        trainer().fit(VictimModule(TinyNet(4)), digits)
