"""Untidy data must give the same images and labels as tidy data."""

import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from ibau_lightning import InputError
from ibau_lightning.data import pictures, pool
from ibau_lightning.data.pool import Pool
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.models.classifier import Classifier
from tests.helpers import TinyNet, save_folders, save_picture

NAMES = list("abcdefghijkl")


@pytest.fixture
def images():
    return torch.randint(256, (24, 1, 16, 16), dtype=torch.uint8).repeat(1, 3, 1, 1)


@pytest.fixture
def labels():
    return torch.arange(24) % 12


@pytest.fixture
def tidy(images, labels):
    return Pool.gather([(images / 255, labels)]).sha256()


def read(source, classes=None, size=None):
    return UserData(Classifier(TinyNet(12, 3)), classes, size).read(source)[0]


def test_numeric_folders_are_their_labels_and_stray_files_are_ignored(images, labels, tidy):
    root = save_folders(images, labels, Path("données 画像"))
    for stray in (
        ".DS_Store",
        "3/Thumbs.db",
        "3/._1.png",
        "__MACOSX/3/1.png",
        ".ipynb_checkpoints/1.png",
        "notes.txt",
        "stats.csv",
    ):
        (root / stray).parent.mkdir(parents=True, exist_ok=True)
        (root / stray).write_bytes(b"\0junk")
    assert read(root).sha256() == tidy


def test_classes_may_be_missing(images, labels):
    kept = (labels == 2) | (labels == 10)
    expected = Pool.gather([(images[kept] / 255, labels[kept])]).sha256()
    assert (
        read(save_folders(images[kept], labels[kept], Path("n"), "{:05}".format)).sha256()
        == expected
    )
    named = save_folders(images[kept], labels[kept], Path("w"), NAMES.__getitem__)
    assert read(named, NAMES).sha256() == expected
    with pytest.raises(InputError, match=r"2 classes and the network has 12.*class list"):
        read(named)


def test_names_are_alphabetical_unless_a_list_says_otherwise(images, labels, tidy):
    assert read(save_folders(images, labels, Path("a"), NAMES.__getitem__)).sha256() == tidy
    backwards = [f"é{name}" for name in reversed(NAMES)]
    root = save_folders(
        images, labels, Path("b"), lambda c: unicodedata.normalize("NFD", backwards[c])
    )
    assert read(root, backwards).sha256() == tidy


def turned(picture, path):
    exif = Image.Exif()
    exif[274] = 6
    picture.transpose(Image.Transpose.ROTATE_90).save(f"{path}.png", exif=exif)


def translucent(picture, path):
    picture.putalpha(100)
    picture.save(f"{path}.png")


def deep(picture):
    return Image.fromarray(np.array(picture.convert("L")).astype(np.uint16) * 257)


SAVERS = [
    turned,
    translucent,
    lambda picture, path: picture.save(f"{path}.PNG"),
    lambda picture, path: picture.save(f"{path}.Bmp"),
    lambda picture, path: picture.save(f"{path}.webp", lossless=True),
    lambda picture, path: picture.convert("L").save(f"{path}.pgm"),
    lambda picture, path: picture.convert("L").convert("P").save(f"{path}.png"),
    lambda picture, path: picture.convert("LA").save(f"{path}.png"),
    lambda picture, path: picture.convert("CMYK").save(f"{path}.tif"),
    lambda picture, path: deep(picture).save(f"{path}.png"),
    lambda picture, path: deep(picture).save(f"{path}.tiff"),
    lambda picture, path: picture.save(f"{path}.jpg", format="png"),
]


def test_mixed_formats_and_modes(images, labels, tidy):
    for index, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
        Path(f"d/{label}/nested").mkdir(parents=True, exist_ok=True)
        SAVERS[index // 2](
            Image.fromarray(image.permute(1, 2, 0).numpy()), f"d/{label}/nested/{index}"
        )
    assert read("d").sha256() == tidy


def test_mixed_sizes_are_brought_to_the_usual_one():
    for shade, size in enumerate([(16, 16), (16, 16), (16, 16), (40, 23), (9, 9)]):
        save_picture(
            torch.full((3, *size), 50 * shade, dtype=torch.uint8), Path(f"d/{shade}/x.png")
        )
    found = read("d")
    expected = (found.labels * 50 / 255)[:, None, None, None].expand(5, 3, 16, 16)
    torch.testing.assert_close(found.pixels(slice(None)), expected)


TABLES = {
    "plain": ("file,label\n", "pics/{}.png,{}\n", "utf-8"),
    "excel": ("sep=;\r\nFile Name;LABEL;;\r\n", "pics\\{}.png;{},0;;\r\n;;;\r\n", "utf-8-sig"),
    "unicode_text": ("Image\tClass\r\n", "pics/{}.png\t{}\r\n", "utf-16"),
    "titled": (
        "Labels, exported today\n\nid,label,path\n",
        '7, "{1}", "./pics/{0}.png" \n\n',
        "utf-8",
    ),
    "no_header": ("", "pics/{}.png,{}\r", "utf-8"),
    "stems": ("id,label\n", "{},{}.0\n", "utf-8"),
    "numpy": ("file,label\n", "pics/{}.png,{:.18e}\n", "utf-8"),
    "other_case": ("file,label\n", "PICS/{}.PNG,{}\n", "utf-8"),
}


@pytest.fixture
def flat(images):
    for index, image in enumerate(images):
        save_picture(image, Path(f"d/pics/ü{index}.png"))


@pytest.mark.parametrize("table", TABLES)
def test_label_tables(flat, labels, tidy, table):
    header, row, encoding = TABLES[table]
    rows = "".join(row.format(f"ü{index}", label) for index, label in enumerate(labels.tolist()))
    Path("d/Labels.CSV").write_bytes((header + rows).encode(encoding))
    assert read("d").sha256() == read("d/Labels.CSV").sha256() == tidy


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file,label\nö1.png,1\n".encode("cp1252"), "line 2, is not UTF-8"),
        (b"file,label\ngone.png,1\n", "line 2: 'gone.png' does not exist"),
        ("file,label\nü1.png,\n".encode(), "line 2, has no label"),
        ("file,label\nü1.png,1\nü1.png,2\n".encode(), "lines 2 and 3"),
        ("file,label\nü1.png,12\n".encode(), "Label 12 of .* out of range"),
        ("file,label\nü1.png,1\nü2.png,2\nü3.png,n/a\n".encode(), "'n/a' is not a number"),
        (b"a,b\n1,2\n", "head them 'file' and 'label'"),
        (b"file,label\n", "empty"),
    ],
)
def test_a_bad_table_is_named(flat, content, message):
    Path("d/labels.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read("d")


@pytest.mark.parametrize(
    "arrange",
    [
        lambda x, y: {"images": x, "labels": y},
        lambda x, y: {"X": x.transpose(0, 2, 3, 1), "y": y[:, None].astype("u1")},
        lambda x, y: {"data": x / 255, "targets": np.eye(12)[y]},
        lambda x, y: {"images": x.astype(">f4"), "labels": y.astype(float)},
        lambda x, y: {"arr_0": x.astype(int), "arr_1": y},
        lambda x, y: {"images": np.asfortranarray(x.astype("u2") * 257), "labels": y},
    ],
)
def test_npz_layouts(images, labels, tidy, arrange):
    np.savez_compressed("d.npz", **arrange(images.numpy(), labels.numpy()))
    assert read("d.npz").sha256() == tidy


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": [1], "b": [1]}, "'images' and 'labels'"),
        ({"images": np.zeros((2, 4, 4)), "labels": [1]}, "2 images and 1 labels"),
        ({"images": np.array([{}]), "labels": [1]}, "not numbers"),
        ({"images": np.zeros((2, 9)), "labels": [1, 1]}, "not a batch"),
        ({"images": np.zeros((0, 3, 16, 16)), "labels": []}, "empty"),
    ],
)
def test_a_bad_npz_is_named(arrays, message):
    np.savez("d.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read("d.npz")


def test_a_huge_array_is_refused_from_its_header():
    with zipfile.ZipFile("d.npz", "w") as archive:
        for name in ("images.npy", "labels.npy"):
            with archive.open(name, "w") as file:
                header = {"descr": "|u1", "fortran_order": False, "shape": (10**9, 3, 32, 32)}
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="limit of 8 GiB"):
        read("d.npz")


@pytest.mark.parametrize("length", [0, 30, 200])
def test_a_corrupt_image_is_named(images, labels, length):
    damaged = save_folders(images, labels, Path("d")) / "5" / "17.png"
    damaged.write_bytes(damaged.read_bytes()[:length])
    with pytest.raises(InputError, match=r"17\.png is corrupt"):
        read("d")


def test_a_huge_image_is_refused(images, labels, monkeypatch):
    monkeypatch.setattr(pictures, "MAX_PIXELS", 255)
    with pytest.raises(InputError, match="limit of 255 pixels"):
        read(save_folders(images, labels, Path("d")))


@given(st.permutations(range(40)), st.integers(1, 40))
def test_a_full_pool_keeps_the_same_sample_in_any_order(order, batch_size):
    pixels, classes = torch.linspace(0, 1, 40).view(40, 1, 1, 1), torch.arange(40)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pool, "MAX_IMAGES", 17)
        expected = Pool.gather([(pixels, classes)])
        found = Pool.gather(
            (pixels[part], classes[part]) for part in torch.tensor(order).split(batch_size)
        )
    assert len(found) == 17 and found.sha256() == expected.sha256()
