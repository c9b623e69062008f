from pathlib import Path

import pytest
import safetensors.torch
import torch
from safetensors import safe_open

from ibau_lightning.attacks.storage import save_trigger
from ibau_lightning.screening.detector import Detector
from ibau_lightning.screening.margins import Spread
from ibau_lightning.weights.safetensors_files import write_safetensors

TENSORS = {"b": torch.arange(3), "a": torch.ones(2, 3).half(), "c": torch.tensor([True])}


@pytest.mark.parametrize(
    "save",
    [Detector(Spread(0.5, 2.0)).save, lambda path: save_trigger(path, "patch", TENSORS)],
    ids=["detector", "trigger"],
)
def test_the_same_content_always_gives_the_same_bytes(save):
    paths = [Path(f"{index}.safetensors") for index in range(30)]
    for path in paths:
        save(path)
    assert len({path.read_bytes() for path in paths}) == 1


@pytest.mark.parametrize("tensors", [{}, TENSORS])
def test_the_library_reads_what_was_written(tensors):
    metadata = {"z": 'a "quoted"\nline', "a": "δ", "m": ""}
    write_safetensors(Path("file"), tensors, metadata)
    with safe_open("file", "pt") as file:
        assert file.metadata() == metadata
    torch.testing.assert_close(safetensors.torch.load_file("file"), tensors)


def test_a_file_with_one_key_of_metadata_is_the_librarys_own():
    write_safetensors(Path("file"), TENSORS, {"format": "pt"})
    assert Path("file").read_bytes() == safetensors.torch.save(TENSORS, {"format": "pt"})
