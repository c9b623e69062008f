"""`scan` rates every image under what it is given, however the data set is laid out."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from torchvision.datasets import ImageFolder

from ibau_lightning import InputError, scan
from ibau_lightning.data import large_arrays
from ibau_lightning.data.batches import NO_LABEL
from ibau_lightning.intake.suspect import open_suspect
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.models.classifier import Classifier
from tests.helpers import SHORT_DEFENCE, TinyNet, save_folders, save_picture

IMAGES = torch.randint(256, (9, 1, 16, 16), generator=torch.Generator().manual_seed(0)).byte()


def rows_of(source):
    """The file and the label of each row that a scan would rate, and the rows' pixels."""
    stream = UserData(Classifier(TinyNet(2)), None, None, every_image=True).read(source).stream
    (rows,) = stream.read([range(stream.length)])
    files = (Path(stream.filepath(row.position)).as_posix().removeprefix("d/") for row in rows)
    return [*zip(files, (row.label for row in rows), strict=True)], [row.pixels for row in rows]


def test_a_data_sets_root_is_rated_whole_with_the_training_set_first(victim, clean_bytes):
    images, labels = clean_bytes
    save_folders(images[:100], labels[:100], Path("d/train"))
    save_folders(images[100:130], labels[100:130], Path("d/val"))
    for index in range(130, 190):
        save_picture(images[index], Path(f"d/test/{index}.png"))
    expected = [(f, str(c)) for part in ("train", "val") for f, c in ImageFolder(f"d/{part}").imgs]
    expected += [(str(file), "") for file in sorted(Path("d/test").iterdir())]
    options = {"data": "d", "progress": False, "accelerator": "cpu"}
    # Unlabelled images are a third of all, so they would fail this check if they counted as wrong.
    report = scan(victim, out="out", defense_args=SHORT_DEFENCE, min_accuracy=0.85, **options)
    assert report["settings"]["labelled"] and report["settings"]["clean_images"] == 190
    scan(victim, out="again", cleaned="out", **options)
    for out in ("out", "again"):
        with Path(out, "scan.csv").open(encoding="utf-8", newline="") as file:
            assert [(row["filepath"], row["label"]) for row in csv.DictReader(file)] == expected


def test_only_a_scan_takes_labels_for_some_of_the_images(victim, clean_bytes):
    images, labels = clean_bytes
    data = [(images, labels.where(torch.arange(len(labels)) < 50, NO_LABEL))]
    assert open_suspect(victim, data=data, every_image=True).pool.labels.min() == 0
    with pytest.raises(InputError, match="Label -1 is out of range"):
        open_suspect(victim, data=data)


@pytest.mark.filterwarnings("ignore:.*taken without labels")
@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        pytest.param({}, {"a/1.png": 0, "b/2.png": 1, "0.png": -1}, id="beside class folders"),
        pytest.param({}, dict.fromkeys(["test/0.png", "train/1.png", "val/2.png"], -1), id="flat"),
        pytest.param(
            {"train.csv": "id,label\n1.png,b\n2.png,a", "submission.csv": "id,label\n0.png,a"},
            {"train/1.png": 1, "train/2.png": 0, "test/0.png": -1},
            id="Kaggle",
        ),
        pytest.param(
            {"Train.csv": "path,label\nTrain/1/1.png,1\n", "Test.csv": "path,label\nTest/2.png,1"},
            {"Train/1/1.png": 1, "Train/0/0.png": 0, "Test/2.png": 1},
            id="a table beside its class folders",
        ),
        pytest.param(
            {"val.txt": "val/2.png 1\n"},
            {"train/a/0.png": 0, "train/b/1.png": 1, "val/2.png": -1},
            id="classes spelled in two ways",
        ),
    ],
)
def test_each_file_is_rated_once(tables, expected):
    for image, name in zip(IMAGES, expected, strict=False):
        save_picture(image, Path("d", name))
    for name, text in tables.items():
        Path("d", name).write_text(text)
    assert rows_of("d")[0] == [*expected.items()]


def test_a_table_that_is_named_gives_only_its_rows():
    save_folders(IMAGES[:2], torch.arange(2), Path("d"))
    Path("d/t.csv").write_text("file,label\n1/1.png,1\n")
    assert rows_of("d/t.csv")[0] == [("1/1.png", 1)]


def test_a_table_whose_paths_start_elsewhere_is_refused_for_that():
    Path("t.csv").write_text("file,label\nelsewhere/1.png,1\n")
    with pytest.raises(InputError, match="does not exist"):
        rows_of("t.csv")


@pytest.mark.parametrize("largest_in_memory", [0, 2**24])
def test_every_part_of_an_npz_file_is_rated(largest_in_memory, monkeypatch):
    monkeypatch.setattr(large_arrays, "_LARGEST_IN_MEMORY", largest_in_memory)
    train, test, val = IMAGES.split(3)
    np.savez("d.npz", x_val=val, y_val=[1, 1, 0], x_test=test, x_train=train, y_train=[0, 1, 0])
    with pytest.warns(UserWarning, match="'train', then 'test', then 'val'"):
        rows, pixels = rows_of("d.npz")
    assert [label for _, label in rows] == [0, 1, 0, -1, -1, -1, 1, 1, 0]
    torch.testing.assert_close(torch.stack(pixels), IMAGES / 255)
