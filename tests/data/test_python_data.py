"""Whatever a Python caller gives as data ends as the same pool."""

import itertools
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn import functional as F
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from ibau_lightning import InputError, ranks
from ibau_lightning.data import pool
from ibau_lightning.data.gathering import gather_pool
from ibau_lightning.data.pool import Pool
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.metrics import CleanAccuracy
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.trainers import one_device_trainer
from tests.helpers import TinyNet, loader, trainer

IMAGES = torch.randint(256, (24, 3, 16, 16), generator=torch.Generator().manual_seed(0)).byte()
LABELS = torch.arange(24) % 3
NAMES = [["ant", "bee", "cat"][label] for label in LABELS]
PICTURES = [Image.fromarray(image.permute(1, 2, 0).numpy()) for image in IMAGES]
ONE_HOT = F.one_hot(LABELS)


def pairs(images, labels):
    return list(zip(images, labels, strict=True))


class ByIndex:
    """As Hugging Face's data sets: no subclass of PyTorch's."""

    def __init__(self, rows):
        self.rows, self.reads = rows, []

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.reads.append(index)
        return self.rows[index]


class Endless(IterableDataset):
    def __iter__(self):
        return itertools.cycle(pairs(IMAGES, LABELS))


class EndlessWithLength(Endless):
    def __len__(self):
        return 24


def both_ways(make):
    """The pools of `clean` and of `fit`."""
    classifier = Classifier(TinyNet(3, 3))
    alone = L.pytorch.strategies.SingleDeviceStrategy()
    return UserData(classifier, None, None).read(make()).pool, gather_pool(
        make(), classifier, alone
    )


LABELLED = {
    "pairs": lambda: pairs(IMAGES, LABELS.tolist()),
    "arrays": lambda: pairs(IMAGES.permute(0, 2, 3, 1).numpy(), LABELS.numpy()),
    "generator": lambda: iter(pairs(PICTURES, LABELS)),
    "two_tensors": lambda: (IMAGES / 255, LABELS),
    "one_dict": lambda: {"images": PICTURES, "labels": NAMES},
    "one_hot": lambda: TensorDataset(IMAGES, ONE_HOT.float()),
    "one_hot_pairs": lambda: pairs(IMAGES, ONE_HOT),
    "one_hot_lists": lambda: DataLoader(pairs(IMAGES, ONE_HOT.tolist()), 3),
    "names": lambda: pairs(PICTURES, NAMES)[::-1],
    "name_batches": lambda: DataLoader(pairs(IMAGES, NAMES), 5),
    "name_array": lambda: pairs(IMAGES, np.array(NAMES)),
    "digits": lambda: pairs(IMAGES, map(str, LABELS.tolist())),
    "rows": lambda: ByIndex([{"img": x, "fine_label": y} for x, y in pairs(PICTURES, LABELS)]),
    "uncollated": lambda: DataLoader(pairs(PICTURES, NAMES), 2, collate_fn=list),
    "unbatched": lambda: DataLoader(pairs(IMAGES, LABELS), None),
    "endless": lambda: DataLoader(Endless(), 500),
    "endless_with_length": EndlessWithLength,
}
UNLABELLED = {
    "pictures": lambda: PICTURES,
    "tensor": lambda: IMAGES,
    "tensors": lambda: list(IMAGES),
    "loader": lambda: DataLoader(IMAGES, 5),
    "tuples": lambda: DataLoader(TensorDataset(IMAGES), 5),
    "rows": lambda: ByIndex([{"image": picture, "id": 7} for picture in PICTURES]),
    "hidden": lambda: pairs(PICTURES, [-1] * 24),
    "file_names": lambda: DataLoader([(x, f"{i}.jpg") for i, x in enumerate(IMAGES)], 5),
}


@pytest.mark.parametrize("form", LABELLED)
def test_labelled_data(form):
    expected = Pool.gather([(IMAGES / 255, LABELS)]).sha256()
    assert [found.sha256() for found in both_ways(LABELLED[form])] == [expected] * 2


@pytest.mark.parametrize("form", UNLABELLED)
def test_without_labels_the_networks_predictions_stand_in(form):
    network, expected = TinyNet(3, 3).eval(), Pool.gather([(IMAGES / 255, LABELS)])
    for found in both_ways(UNLABELLED[form]):
        answered = found.labelled_by(network)
        assert not answered.labelled and answered.levels.equal(expected.levels)
        assert answered.labels.equal(network(expected.pixels(slice(None))).argmax(1))
        assert answered.sha256() == found.sha256() and answered.labelled_by(None) is answered


def test_images_of_mixed_sizes_and_modes():
    odd = [Image.new("L", (40, 23), 51), Image.new("RGBA", (9, 9), (102,) * 4)]
    images = torch.cat([IMAGES, IMAGES[:2] * 0 + torch.tensor([51, 102]).view(2, 1, 1, 1)])
    expected = Pool.gather([(images / 255, torch.arange(26) % 3)]).sha256()
    for found in both_ways(lambda: pairs(PICTURES + odd, torch.arange(26) % 3)):
        assert found.sha256() == expected


def test_images_without_a_usual_size_get_a_middle_one():
    with pytest.warns(UserWarning, match="brought to 16 pixels"):
        found = both_ways(lambda: [PICTURES[0].resize((side, 20)) for side in range(12, 21)])
    assert {each.levels.shape for each in found} == {(9, 3, 16, 16)}


def test_a_dataset_is_read_once_and_only_as_far_as_is_needed(monkeypatch):
    rows, reader = ByIndex(pairs(PICTURES, NAMES)), UserData(Classifier(TinyNet(3, 3)), None, None)
    opened = UserData(Classifier(TinyNet(3, 3)), None, (17, 17)).read(rows)
    assert opened.unresized().sha256() == Pool.gather([(IMAGES / 255, LABELS)]).sha256()
    assert sorted(rows.reads) == [*range(24)] and opened.names == {0: "ant", 1: "bee", 2: "cat"}
    monkeypatch.setattr(pool, "MAX_IMAGES", 80)
    by_class = ByIndex(pairs(torch.rand(900, 3, 16, 16), torch.arange(900) // 300))
    assert reader.read(by_class).pool.labels.bincount().min() > 15 and len(by_class.reads) == 100


def test_an_endless_loader_of_new_images_ends(monkeypatch):
    monkeypatch.setattr(pool, "MAX_IMAGES", 20)
    found = both_ways(lambda: (torch.rand(8, 3, 16, 16) for _ in itertools.count()))
    assert list(map(len, found)) == [20, 20]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (3, "int, which cannot be read"),
        ([], "empty"),
        (DataLoader(PICTURES, 2), "give its Dataset"),
        (DataLoader([IMAGES[0], IMAGES[1, :, :9]], 2), "give its Dataset"),
        (["a.png"], "a str, not one tensor"),
        ([{"image": PICTURES[0], "label_a": 0, "label_b": 1}], "name two of them"),
        (pairs(PICTURES[:2], NAMES[:2]), "2 classes and the network has 3"),
        ([(IMAGES.int() * 16, LABELS)], "divide them by 4095"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(InputError, match=message):
        both_ways(lambda: data)


class Gatherer(L.LightningModule):
    def setup(self, stage):
        ranks.follow(self.trainer)
        rank, classifier = self.global_rank, Classifier(TinyNet(3, 3))
        shards = pairs(PICTURES, NAMES)[: 2 if rank else None][1 - rank :]
        pools = [
            gather_pool(data, classifier, self.trainer.strategy).sha256()
            for data in (shards, loader(IMAGES, LABELS, shuffle=True))
        ]
        together = ranks.sum_over_ranks(torch.ones(()))
        if rank == 0:  # Any collective would now wait for a rank that never comes.
            alone = one_device_trainer(logger=False, enable_progress_bar=False)
            alone.predict(Alone(), [0])
        torch.save((pools, int(together)), f"{rank}.pt")

    def predict_step(self, batch):
        return None


class Alone(L.LightningModule):
    def predict_step(self, batch):
        accuracy = CleanAccuracy()
        accuracy.update(LABELS, LABELS)
        Path("alone").write_text(f"{ranks.sum_over_ranks(accuracy.compute()):.0f}")


@pytest.mark.filterwarnings("ignore:predict returned None")
def test_ranks_join_their_shards_and_a_one_device_run_among_them_stays_alone():
    module = Gatherer()
    trainer(devices=2, strategy="ddp_fork").predict(module, [0], return_predictions=False)
    expected = Pool.gather([(IMAGES / 255, LABELS)]).sha256()
    assert torch.load("0.pt") == torch.load("1.pt") == ([expected] * 2, 2)
    assert Path("alone").read_text() == "1"


def test_a_slurm_job_of_several_tasks_is_no_reason_to_fail(monkeypatch):
    for name, value in {"NTASKS": 4, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    with pytest.raises(RuntimeError, match="ntasks"):
        trainer()
    one_device_trainer(logger=False, enable_progress_bar=False).predict(Alone(), [0])
    assert Path("alone").read_text() == "1"
