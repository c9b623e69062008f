"""Data sets as they are published, and pictures as instruments and editors save them."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from ibau_lightning import InputError
from ibau_lightning.attacks import Blend, PatternTrigger
from ibau_lightning.data.class_lists import read_class_list
from ibau_lightning.data.image_files import read_image, upright_size
from ibau_lightning.data.label_table import parse_label_table
from ibau_lightning.data.pool import Pool
from ibau_lightning.data.sources import open_source
from ibau_lightning.data.table_files import labelled_files
from ibau_lightning.intake.user_data import UserData
from ibau_lightning.models.classifier import Classifier
from tests.helpers import TinyNet, save_folders, save_picture

pytestmark = pytest.mark.filterwarnings("ignore:.*is split into parts")

IMAGES = torch.randint(256, (12, 3, 16, 16), generator=torch.Generator().manual_seed(0)).byte()
LABELS = torch.arange(12)
OTHERS = 255 - IMAGES


def holds(source, images=IMAGES, labels=LABELS, classes=None, **options):
    reader = UserData(Classifier(TinyNet(12, 3)), classes, options.pop("size", None), **options)
    return reader.read(source).pool.sha256() == Pool.gather([(images / 255, labels)]).sha256()


def save_flat(folder, images=IMAGES, name="{}.png"):
    for index, image in enumerate(images):
        save_picture(image, Path(folder, name.format(index)))


def write_table(path, row, header="", encoding="utf-8"):
    Path(path).write_bytes(
        (header + "".join(f"{row.format(i)}\n" for i in range(12))).encode(encoding)
    )


@pytest.mark.parametrize("held_out", ["val", "Validation", "test", "seg_test"])
def test_of_a_split_folder_the_held_out_part_is_taken(held_out):
    save_folders(OTHERS, LABELS, Path("d/train"))
    save_folders(IMAGES, LABELS, Path("d", held_out))
    save_flat("d/testing/images", OTHERS)
    with pytest.warns(UserWarning, match=f"took '{held_out}'"):
        assert holds("d")
    for_training = open_source("d", Path(), train=True, crop=True)
    assert all(file.parts[1] == "train" for file in for_training.files)


def test_classes_may_be_called_train_and_test():
    save_folders(IMAGES[:2], LABELS[:2], Path("d"), ["test tube", "train"].__getitem__)
    assert holds("d", IMAGES[:2], LABELS[:2], classes=["test tube", "train"])


@pytest.mark.parametrize(
    "row", ["val/a {0}.png {0}", "a {0}.png\t{0}", "a {0}  {0}", "/old/val/a {0}.png {0}"]
)
def test_lists_of_path_and_label(row):
    for split, images in (("val", IMAGES), ("train", OTHERS)):
        save_flat(f"d/{split}", images, "a {}.png")
        write_table(f"d/{split}.txt", row.replace("val", split))
    Path("d/readme.txt").write_text("Version 2\n")
    assert holds("d") and holds("d/val.txt")


def test_tiny_imagenet():
    save_folders(OTHERS, LABELS, Path("d/train"), "n{:08}/images".format)
    save_flat("d/test/images", OTHERS)
    save_flat("d/val/images", name="val_{}.png")
    write_table("d/val/val_annotations.txt", "val_{0}.png\tn{0:08}\t0\t3\t9\t12")
    write_table("d/wnids.txt", "n{:08}")
    write_table("d/words.txt", "n{:08}\tfish, bird")
    assert holds("d") and holds("d/val") and holds("d/val/val_annotations.txt")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,img_path,class_idx\n", "1{0},{0}.png,{0}"),
        ("fname;gt\n", "{0}.png;{0}"),
        (",Datei,Klasse\n", "7,{0}.png,{0}"),
        ("scan,age,label\n", "{0}.png,3,{0}"),
        ("", "{0},{0}.png"),
    ],
)
def test_other_columns(header, row):
    save_flat("d")
    write_table("d/t.csv", row, header)
    assert holds("d")


def test_a_label_column_is_not_guessed_among_several_nor_beside_class_folders():
    save_folders(IMAGES, LABELS, Path("d"))
    write_table("d/t.csv", "{0}/{0}.png,3", "scan,quality\n")
    assert holds("d")
    write_table("d/t.csv", "{0}/{0}.png,3,{0}", "scan,age,grade\n")
    with pytest.raises(InputError, match="head them"):
        holds("d/t.csv")


@pytest.mark.parametrize("keys", ["{}_images {}_labels", "x_{} y_{}"])
def test_of_a_split_npz_the_held_out_part_is_taken(keys):
    arrays = {}
    for split, images in (("train", OTHERS), ("test", IMAGES)):
        arrays |= zip(
            keys.format(split, split).split(), (images[:, 0], LABELS[:, None]), strict=True
        )
    np.savez("d.npz", **arrays)
    assert holds("d.npz", IMAGES[:, :1].expand(-1, 3, -1, -1))


@pytest.mark.parametrize("name", ["{}", "{:03}.bird", "{:02}_bird"])
@pytest.mark.parametrize("kept", [slice(None), slice(3, None)])
def test_folders_that_count_from_one(name, kept):
    save_folders(IMAGES[kept], LABELS[kept], Path("d"), lambda c: name.format(c + 1))
    assert holds("d", IMAGES[kept], LABELS[kept])


def test_a_name_may_occur_twice_unless_it_is_a_label():
    names = read_class_list(["crane", "crane", *"abcdefghij"])
    assert holds(save_folders(IMAGES, LABELS, Path("n")), classes=names)
    root = save_folders(IMAGES[2:], LABELS[2:], Path("w"), names.__getitem__)
    assert holds(root, IMAGES[2:], LABELS[2:], classes=names)
    save_picture(IMAGES[0], root / "crane/0.png")
    with pytest.raises(InputError, match="'crane' is in the class list at both 0 and 1"):
        holds(root, classes=names)


@pytest.mark.parametrize("misspelt", ["A", "a.", "ａ"])
def test_two_spellings_of_a_class_are_named_or_settled_by_the_list(misspelt):
    names = list("abcdefghijkl")
    save_flat("d")
    rows = [f"{index}.png,{name}" for index, name in enumerate(names)]
    save_picture(IMAGES[0], Path("d/again.png"))
    Path("d/t.csv").write_text("\n".join([*rows, f"again.png,{misspelt}"]), encoding="utf-8")
    assert holds("d", classes=names)
    with pytest.raises(InputError, match=f"both .*'{misspelt}'"):
        holds("d")


def test_wordnet_ids_are_found_in_a_list_that_also_has_names():
    save_folders(IMAGES, LABELS, Path("d"), lambda c: f"n{20 - c:08}")
    assert holds("d", classes=[f"n{20 - c:08} crane, bird" for c in range(12)])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.txt", '\ufeffcat \r\n\r\n"sea, lion"\u200b\r\n'),
        ("c.txt", "1 cat\n2 sea, lion\n"),
        ("c.csv", 'ClassId,Name\n1,"sea, lion"\n0,cat\n'),
        ("c.csv", '"index","name"\n"0","cat"\n"1","sea, lion"\n'),
        ("c.csv", 'name,index\n"sea, lion",1\ncat,0\n'),
        ("c.csv", "sea, lion,2\ncat,1\n"),
        ("c.csv", "Our classes;;\n;;\nImages;Class name;No.\n1;sea, lion;1,0\n2;cat;0,0\n"),
        ("c.csv", ',0\n0,cat\n1,"sea, lion"\n'),
        ("c.csv", ',label,class_id\n0,"sea, lion",1\n1,cat,0\n'),
        ("c.csv", 'name,images\ncat,70\n"sea, lion",9\n'),
        ("c.csv", 'name\ncat\n"sea, lion"\n'),
        ("c.csv", 'cat,"sea, lion"\n'),
        ("c.tsv", "sea, lion\t1\ncat\t0\n"),
        ("c.txt", "{0: 'cat',\n 1: 'sea, lion'}\n"),
        ("c.json", json.dumps(["cat", "sea, lion"])),
        ("c.json", json.dumps({"sea, lion": 1, "cat": 0})),
        ("c.json", json.dumps({"id2label": {"1": "sea, lion", "0": "cat"}})),
    ],
)
def test_class_lists(name, text):
    Path(name).write_bytes(text.encode())
    assert read_class_list(name) == ["cat", "sea, lion"]


def test_a_class_table_with_a_gap_is_refused():
    Path("c.csv").write_text("index,name\n0,ant\n1,bee\n3,cat\n")
    with pytest.raises(InputError, match="'index' does not count the rows"):
        read_class_list("c.csv")


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1252", "crème"),
        ("cp1250", "čaj"),
        ("cp1251", "кот"),
        ("cp932", "表"),
        ("utf-16-le", "é"),
    ],
)
def test_the_files_on_disk_settle_a_code_page(encoding, word):
    save_flat("d", name=word + "{}.png")
    write_table("d/t.csv", f"{word}{{0}}.png,{word}{{0:02}}", "file,label\n", encoding)
    assert holds("d")
    assert next(iter(labelled_files(Path("d/t.csv")).values())).label == f"{word}00"


def test_a_code_page_that_only_the_labels_show_needs_the_class_list():
    save_flat("d")
    write_table("d/t.csv", "{0}.png,è{0}", "file,label\n", "cp1252")
    assert holds("d", classes=[f"è{c}" for c in range(12)])
    with pytest.raises(InputError, match="line 2, is not UTF-8"):
        holds("d")


GTSRB_HEADER = "Filename;Width;Height;Roi.X1;Roi.Y1;Roi.X2;Roi.Y2;ClassId\n"
FRAMED = torch.nn.functional.pad(IMAGES, (2, 6, 3, 1))


def test_gtsrbs_boxes_crop_the_images():
    save_flat("test", FRAMED)
    write_table("test/GT-final_test.csv", "{0}.png;24;20;2;3;18;19;{0}", GTSRB_HEADER)
    save_folders(FRAMED, LABELS, Path("train"), "{:05}".format)
    for c in range(12):
        Path(f"train/{c:05}/GT-{c:05}.csv").write_text(f"{GTSRB_HEADER}{c}.png;24;20;2;3;18;19;{c}")
    assert holds("test", size=(16, 16)) and holds("train", size=(16, 16))
    assert not holds("test", size=(16, 16), crop=False)


def test_boxes_for_images_of_another_size_are_not_used():
    save_flat("d")
    write_table("d/t.csv", "{0}.png;24;20;2;3;12;12;{0}", GTSRB_HEADER)
    with pytest.warns(UserWarning, match="no image is cropped"):
        assert holds("d")


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_a_tiff_is_turned_upright_once(mode, compression):
    stored = Image.fromarray(FRAMED[0].permute(1, 2, 0).numpy()).convert(mode)
    for orientation in range(1, 9):
        stored.getexif()[274] = orientation
        ImageOps.exif_transpose(stored).save("upright.png", exif=b"")
        stored.save("turned.tif", tiffinfo={274: orientation}, compression=compression)
        expected = read_image(Path("upright.png"))
        assert torch.equal(read_image(Path("turned.tif")), expected)
        assert upright_size(Path("turned.tif")) == expected.shape[1:]


@pytest.mark.parametrize(
    ("kind", "white"),
    [
        ("f4", 1),
        ("f4", 255),
        ("f4", 65535),
        ("i4", 255),
        ("i4", 65535),
        ("i4", 2**31 - 1),
        ("u4", 2**32 - 1),
    ],
)
def test_a_tiff_of_32_bits_keeps_its_shades(kind, white):
    values = (IMAGES[0, 0].numpy().astype(float) * white / 255).astype(kind)
    Image.fromarray(values.view("i4") if kind == "u4" else values).save("deep.tif")
    if kind == "u4":  # Pillow writes only the signed SampleFormat.
        tag = b"\x53\x01\x03\x00\x01\x00\x00\x00"
        content = Path("deep.tif").read_bytes()
        Path("deep.tif").write_bytes(content.replace(tag + b"\x02", tag + b"\x01"))
    torch.testing.assert_close(read_image(Path("deep.tif")), IMAGES[0, :1] / 255)


MARKED = np.eye(16, dtype=np.uint8)


def with_palette(colours):
    picture = Image.fromarray(MARKED).convert("P")
    picture.putpalette(colours)
    return picture


@pytest.mark.parametrize(
    "mask",
    [
        Image.fromarray(MARKED),
        Image.fromarray(MARKED * 255),
        Image.fromarray(MARKED).convert("RGB"),
        Image.fromarray(MARKED.astype(np.uint16)),
        with_palette([0, 0, 0, 128, 0, 0]),
        Image.fromarray(np.dstack([MARKED * 0, MARKED * 255])),
        Image.fromarray(np.dstack([MARKED * 0 + 255, MARKED * 255])),
    ],
)
def test_a_mask_image_marks_in_any_usual_way(mask):
    save_picture(IMAGES[0], Path("pattern.png"))
    mask.save("mask.png")
    expected = torch.where(torch.eye(16).bool(), IMAGES[0], OTHERS) / 255
    torch.testing.assert_close(PatternTrigger("pattern.png", "mask.png")(OTHERS / 255), expected)


def test_a_triggers_alpha_is_its_mask():
    alpha = torch.eye(16)[None] * 0.6
    save_picture(torch.cat([IMAGES[0], (alpha * 255).round().byte()]), Path("t.png"))
    for trigger, share in ((PatternTrigger("t.png"), alpha), (Blend("t.png", 0.5), alpha / 2)):
        torch.testing.assert_close(
            trigger(OTHERS / 255), (OTHERS / 255).lerp(IMAGES[0] / 255, share)
        )


WORDS = st.text("abé 表_-7", min_size=1, max_size=6).map(str.strip).filter(bool)


@given(st.lists(st.tuples(WORDS, WORDS), min_size=1), st.sampled_from(",;\t|"), st.booleans())
def test_any_table_gives_back_its_rows(rows, delimiter, headed):
    rows = [(f"{file}.png", label) for file, label in rows]
    text = "\n".join(map(delimiter.join, [("img_path", "class")] * headed + rows))
    assert [entry[:2] for entry in parse_label_table(Path("t.csv"), text)] == rows


@pytest.mark.parametrize(
    "whole",
    [
        "file,label\n0.png,0\n1.png,1\n",
        "0.png 0\n1.png 1\n",
        "0.png\tn01\t1\t2\t3\t4\n1.png\tn02\t1\t2\t3\t4\n",
        f"{GTSRB_HEADER}0.png;16;16;2;3;12;12;0\n",
    ],
)
def test_a_damaged_table_is_read_or_refused_in_one_line(whole):
    save_flat("d", IMAGES[:2])
    generator = random.Random(0)
    pieces = [
        *(bytes([c]) for c in b'\0\n\r\t ",;|/\\.-9e\xe9\xff'),
        b"",
        b"..",
        b"9" * 300,
        b".png",
    ]
    for _ in range(300):
        damaged = bytearray(whole.encode())
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(damaged) + 1)
            damaged[at : at + generator.randint(0, 3)] = generator.choice(pieces)
        Path("d/val.txt").write_bytes(damaged)
        try:
            assert all(file.is_file() for file in labelled_files(Path("d/val.txt")))
        except InputError as error:
            assert "\n" not in str(error)
