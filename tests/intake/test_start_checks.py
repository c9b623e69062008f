"""A wrong preprocessing or class order is named with its remedy, and a right one passes."""

import copy
import shlex
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from ibau_lightning import InputError, clean
from ibau_lightning.cli.options import parse_options
from ibau_lightning.data.pool import Pool
from ibau_lightning.intake.class_order import find_moves
from ibau_lightning.intake.preprocessing import Preprocessing
from ibau_lightning.intake.preprocessing_search import better_preprocessing, is_clearly_better
from ibau_lightning.intake.suspect import open_suspect
from tests.helpers import same, save_folders, save_picture

IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225]}
CAFFE = {"mean": [103.939, 116.779, 123.68], "std": [1, 1, 1], "pixel_range": 255, "bgr": True}
COLOURS = torch.tensor(
    [[r, g, b] for r in (0.3, 0.45) for g in (0.3, 0.4) for b in (0.2, 0.35, 0.8)]
)
LABELS = torch.arange(120) % 12


class NearestColour(nn.Module):
    """Right only on the input that these options describe."""

    def __init__(self, mean=(0,), std=(1,), pixel_range=1, bgr=False, image_size=None):
        super().__init__()
        colours = (COLOURS.flip(1) if bgr else COLOURS) * pixel_range
        self.centres = nn.Parameter((colours - torch.tensor(mean)) / torch.tensor(std))
        self.area = image_size and image_size**2

    def forward(self, images):
        colours = images.sum((2, 3)) / (self.area or images.shape[2:].numel())
        return -(colours[:, None] - self.centres).square().sum(2)


@pytest.fixture
def images():
    noisy = COLOURS[LABELS][..., None, None] + 0.02 * torch.randn(120, 3, 16, 16)
    return (noisy * 255).round().byte()


def advice(*args, **options):
    """The options that the refusal prints, as the command line reads them."""
    with pytest.raises(InputError) as refusal:
        open_suspect(*args, **options)
    flags = shlex.split(str(refusal.value).partition(": use ")[2].partition(", and leave")[0])
    parsed = parse_options(clean, ["--model=m", "--data=d", "--out=o", *flags])
    return {flag[2:]: parsed[flag[2:]] for flag in flags if flag.startswith("--")}


@pytest.mark.parametrize(
    "needed",
    [
        IMAGENET,
        {"mean": [0.5] * 3, "std": [0.5] * 3},
        {"pixel_range": 255},
        {"bgr": True},
        {"pixel_range": 255, "bgr": True},
        CAFFE,
        {"image_size": [32]},
    ],
)
def test_the_refusal_prints_the_options_that_then_pass(images, needed):
    network = NearestColour(**needed | {"image_size": needed.get("image_size", [None])[0]})
    data = TensorDataset(images, LABELS)
    assert advice(network, data=data) == needed
    suspect = open_suspect(network, data=data, **needed)
    assert torch.equal(
        suspect.classifier(suspect.pool.pixels(slice(None))).argmax(1), suspect.pool.labels
    )


def test_a_needless_normalisation_is_refused_unless_min_accuracy_is_given(images):
    options = {"data": TensorDataset(images, LABELS), **IMAGENET}
    with pytest.raises(InputError, match=r"it is 100%: leave out --mean and --std$"):
        open_suspect(NearestColour(), **options)
    with pytest.warns(UserWarning, match="leave out --mean and --std"):
        open_suspect(NearestColour(), **options, min_accuracy=0)


@pytest.mark.filterwarnings("error:The model")
@pytest.mark.parametrize("count", [20, 60, 300])
def test_a_right_setup_passes_even_with_noisy_labels(victim, clean_bytes, count):
    images, labels = (part[:count] for part in clean_bytes)
    labels = labels.where(torch.rand(count) > 0.3, torch.randint(10, (count,)))
    settings = open_suspect(victim, data=[(images, labels)]).settings
    assert not {"bgr", "pixel_range", "crop", "weights_key"} & set(settings)


def test_naming_the_commonest_class_is_not_better():
    labels = (torch.arange(500) < 25).long()
    assert not is_clearly_better(labels == 0, torch.rand(500) < 0.75, labels, 2)


NAMES = list("abcdefghijkl")


@pytest.mark.parametrize(
    "order",
    [
        [*"abdc", *NAMES[4:]],
        [*NAMES[:-1], "L"],
        sorted(map(str, range(12))),
        sorted(map(str, range(1, 13))),
        [f"{number}_it's" for number in range(12)],
    ],
)
def test_a_wrong_class_order_prints_the_list_that_then_passes(images, order):
    folder = save_folders(images, LABELS, Path("d"), order.__getitem__)
    assert advice(NearestColour(), data=folder) == {"classes": order}
    open_suspect(NearestColour(), data=folder, classes=order)


def test_swapped_numbers_are_named(victim, clean_bytes):
    images, labels = clean_bytes
    swapped = torch.tensor([0, 1, 2, 5, 4, 3, 6, 7, 8, 9])[labels]
    with pytest.raises(InputError, match=r"class order.*change the labels 3 to 5, 5 to 3"):
        open_suspect(victim, data=[(images, swapped)])


@pytest.mark.parametrize(("classes", "each"), [(2, 10), (10, 5), (10, 50), (300, 1), (300, 3)])
def test_a_weak_network_is_not_taken_for_a_permutation(classes, each):
    labels = torch.arange(classes).repeat(each)
    for accuracy in (0.2, 0.5, 0.8) * 5:
        guesses = torch.randint(classes, labels.shape)
        assert not find_moves(labels, labels.where(torch.rand(labels.shape) < accuracy, guesses))
    assert not find_moves(labels, labels.clamp(min=1))


def test_a_network_that_wants_whole_images_is_told_not_to_crop(images):
    rows = ["Path,Roi.X1,Roi.Y1,Roi.X2,Roi.Y2,ClassId"]
    images[:, :, :2, :2] //= 4
    for index, image in enumerate(images[:48]):
        save_picture(image, Path(f"d/{index}.png"))
        rows.append(f"{index}.png,0,0,2,2,{LABELS[index]}")
    Path("d/Test.csv").write_text("\n".join(rows))
    assert advice(NearestColour(), data="d") == {"crop": False}
    assert open_suspect(NearestColour(), data="d", crop=False).settings["crop"] is False


def test_clean_hands_the_new_options_to_the_defence(images, monkeypatch):
    monkeypatch.setattr("ibau_lightning.workflows.clean.run", lambda job, out: job)
    torch.save(
        {"model": NearestColour().state_dict(), "ema": NearestColour(**CAFFE).state_dict()}, "w"
    )
    data = TensorDataset(images, LABELS)
    job = clean(NearestColour(), "w", weights_key="ema", data=data, out="out", **CAFFE)
    assert torch.equal(job.module(images / 255).argmax(1), LABELS)
    assert job.settings.items() >= (CAFFE | {"weights_key": "ema"}).items()


def test_stale_batch_norm_statistics_are_named_and_left_alone(victim, clean_bytes):
    victim.features[5].running_mean += 3 * victim.features[5].running_var.sqrt() * torch.randn(16)
    before = copy.deepcopy(victim.state_dict())
    with pytest.raises(InputError, match="BatchNorm's stored statistics do not fit"):
        open_suspect(victim, data=[clean_bytes], min_accuracy=0.9)
    with pytest.warns(UserWarning, match=r"\(eval mode\), and 9\d% with each batch's own"):
        assert open_suspect(victim, data=[clean_bytes], min_accuracy=0).settings["start_warnings"]
    assert same(before, victim.state_dict()) and victim.features[5].track_running_stats


def test_the_checks_of_large_images_grow_with_the_effort():
    noise = torch.arange(300).view(-1, 1, 1, 1).eq(torch.arange(10_000).view(100, 100)) / 10
    truth = torch.arange(300) % 12
    labels = truth.where(torch.rand(300) > 0.3, torch.randint(12, (300,)))
    data, passes = (
        [(COLOURS[truth][..., None, None] + noise, labels)],
        {"quick": [], "standard": []},
    )
    for effort, counts in passes.items():
        network = NearestColour()
        network.register_forward_pre_hook(lambda _, x, counts=counts: counts.append(len(x[0])))
        open_suspect(network, data=data, effort=effort, images_per_pass=20)
    assert (
        sum(passes["quick"]) < min(2 * len(labels), sum(passes["standard"])) and max(counts) == 20
    )


def test_one_prediction_for_all_unlabelled_images_is_a_warning(images):
    with pytest.warns(UserWarning, match="calls 100% of the images class"):
        open_suspect(NearestColour(pixel_range=255), data=images)
    with pytest.raises(InputError, match="min_accuracy needs labels"):
        open_suspect(NearestColour(), data=images, min_accuracy=0.5)


def test_a_gain_that_few_images_leave_in_doubt_is_settled_on_more():
    truth = torch.arange(400) % 12
    pixels = COLOURS[truth][..., None, None] + 0.1 * torch.rand(400, 3, 2, 2)
    given, calls = Preprocessing(size=(2, 2)), []

    def predict(preprocessing, images, indices):
        """Right on one image in ten more with its channels reversed."""
        calls.append(int(indices.max()))
        return images.labels[indices].where(indices % 10 < 7 + preprocessing.bgr, -1)

    predict.network, pool = NearestColour(), Pool.gather([(pixels, truth)])
    right = torch.arange(50) % 10 < 7
    assert better_preprocessing(predict, given, pool.split(50)[0], right, 12) is None
    found, accuracy = better_preprocessing(predict, given, pool, right, 12)
    assert found.bgr and accuracy == pytest.approx(0.8) and max(calls) == 199


class MisledByBlue(NearestColour):
    """Has a backdoor in the corner of the blue channel, which a smaller size disturbs."""

    def forward(self, images):
        triggered = images[:, 2, 0, 0] > 0.99
        return super().forward(images) + 10 * triggered[:, None] * (torch.arange(12) == 0)


def test_a_fifth_of_triggered_images_is_not_taken_for_a_wrong_preprocessing():
    labels = torch.arange(300) % 12
    pixels = COLOURS[labels][..., None, None] + 0.02 * torch.randn(300, 3, 32, 32)
    pixels[::5, 2, 0, 0] = 1
    with pytest.raises(InputError, match="With other preprocessing"):
        open_suspect(MisledByBlue(), data=[(pixels, labels)], screen=False)
    with pytest.warns(UserWarning, match="only disturbs a trigger"):
        open_suspect(MisledByBlue(), data=[(pixels, labels)])


def test_a_wrong_preprocessing_that_costs_less_than_a_fifth_is_still_refused():
    labels = torch.arange(300) % 12
    pixels = COLOURS[labels][..., None, None] + 0.022 * torch.randn(300, 3, 1, 1).expand(
        -1, -1, 8, 8
    )
    with pytest.raises(InputError, match=r"accuracy is [789]\d%.*With other preprocessing"):
        open_suspect(NearestColour(), data=[(pixels, labels)], mean=[0.03] * 3, std=[1] * 3)
