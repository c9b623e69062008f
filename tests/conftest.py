import copy
import os
import socket

import numpy as np
import pytest
import torch
from hypothesis import settings

from ibau_lightning import PoisonedDataModule, VictimModule
from tests.helpers import TinyNet, as_bytes, trainer

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")

# Two workers share the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

# Distributed tests stay on loopback.
os.environ["MASTER_ADDR"] = "127.0.0.1"
os.environ["GLOO_SOCKET_IFNAME"] = next(n for _, n in socket.if_nameindex() if n.startswith("lo"))


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def digits():
    return PoisonedDataModule("digits", batch_size=32)


def train_on_digits(attack, epochs=6, network=TinyNet, **poisoning):
    torch.manual_seed(0)
    module = VictimModule(network())
    data = PoisonedDataModule("digits", attack=attack, batch_size=32, **poisoning)
    trainer(max_epochs=epochs, limit_val_batches=0).fit(module, data)
    return module.model


@pytest.fixture(scope="session")
def _trained_victim():
    return train_on_digits("badnets")


@pytest.fixture
def victim(_trained_victim):
    """A TinyNet with a BadNets backdoor into class 8."""
    return copy.deepcopy(_trained_victim)


@pytest.fixture(scope="session")
def _trained_replaced():
    return train_on_digits("semantic")


@pytest.fixture
def replaced(_trained_replaced):
    """A TinyNet that gives class 0 to one whole picture."""
    return copy.deepcopy(_trained_replaced)


@pytest.fixture(scope="session")
def _trained_clean():
    return train_on_digits(None)


@pytest.fixture
def never_poisoned(_trained_clean):
    return copy.deepcopy(_trained_clean)


@pytest.fixture(scope="session")
def clean_bytes():
    """The defender's digits as uint8, and their labels."""
    images, labels = next(PoisonedDataModule("digits").defender_set.batches(1000))
    return as_bytes(images), labels


@pytest.fixture
def files(victim, clean_bytes, tmp_path):
    """Arguments for `clean` that name a suspect's weights and clean images on disk."""
    torch.save(victim.state_dict(), tmp_path / "suspect.pt")
    np.savez(tmp_path / "clean.npz", images=clean_bytes[0], labels=clean_bytes[1])
    return {"model": "tests.helpers.TinyNet", "weights": "suspect.pt", "data": "clean.npz"}
