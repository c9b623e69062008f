import copy

import lightning as L
import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

from ibau_lightning import IBAUModule, baselines
from ibau_lightning.data.pool import Pool
from ibau_lightning.minimax import AnchoredLoss, L2Ball, MultiStartSearch
from ibau_lightning.modules.ibau import bank_of
from ibau_lightning.unlearning.problem import UnlearningProblem

SHORT_DEFENCE = {
    "rounds": 2,
    "steps_per_round": 2,
    "search": {"class_path": "MultiStartSearch", "init_args": {"steps": 2}},
}

_SHORT_SEARCH = {"search_steps": 4, "search_batch_size": 4, "threshold": 0.01, "batch_size": 8}
SHORT_BASELINES = {
    "ANP": {"batch_size": 8, "threshold": 0.9999},
    "D3": {"batch_size": 8},
    "DPTraining": {},
    "DeepInspect": _SHORT_SEARCH,
    "FTSAM": {"batch_size": 8},
    "FinePruning": {"batch_size": 8},
    "FineTuning": {"batch_size": 8},
    "NAD": {"teacher_rounds": 1, "batch_size": 8},
    "NeuralCleanse": _SHORT_SEARCH,
    "SAU": {"search_steps": 2, "batch_size": 8},
    "TABOR": _SHORT_SEARCH,
    "UAPTraining": {"search_images": 3, "batch_size": 8},
}


class TinyNet(nn.Module):
    """For 16×16 images, with one of each layer that the tuned path rewrites."""

    def __init__(self, num_classes: int = 10, in_channels: int = 1):
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(in_channels, 8, 3, padding=1),
            nn.BatchNorm2d(8),
            nn.ELU(),
            nn.MaxPool2d(2),
            nn.Conv2d(8, 16, 3, padding=1),
            nn.BatchNorm2d(16),
            nn.ELU(),
            nn.MaxPool2d(2),
            nn.Dropout(0.1),
        )
        self.classifier = nn.Linear(256, num_classes)

    def forward(self, images):
        return self.classifier(self.features(images).view(images.size(0), -1))


def plain_net():
    """For 16×16 images. With twice TinyNet's width and no pooling, its results vary far less."""
    layers = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 16, 2), (16, 32, 2)):
        layers += [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, 10))


def trainer(**options):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(**quiet | options)


def short_defence(model, **options):
    short = {
        "rounds": 2,
        "steps_per_round": 2,
        "search": MultiStartSearch(steps=2),
        "loss": AnchoredLoss(batch_size=7, perturbed=4),
    }
    return IBAUModule(model, **short | options)


def short_baseline(name, model, **options):
    short = {"rounds": 2, "steps_per_round": 2} | SHORT_BASELINES[name]
    return getattr(baselines, name)(model, **short | options)


def problem_for(network, images, labels, ball=None, num_classes=10):
    pool = Pool.gather([(images, labels)])
    generator = torch.Generator().manual_seed(0)
    return UnlearningProblem(network, pool, num_classes, ball or L2Ball(), generator)


def loader(images, labels, batch_size=32, **options):
    return DataLoader(TensorDataset(images, labels), batch_size, **options)


def cleaned(model, data, **options):
    """The weights after a short, seeded defence of a copy of `model`."""
    module = short_defence(copy.deepcopy(model), **options)
    torch.manual_seed(0)
    trainer().fit(module, data)
    return module.model.state_dict()


def has_pictures(module):
    return not bank_of(module).are("keeps_label").all()


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def as_bytes(images):
    return (images * 255).round().byte()


def save_picture(image, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.squeeze(image.permute(1, 2, 0).numpy())).save(path, **options)


def save_folders(images, labels, root, name=str):
    for index, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
        save_picture(image, root / name(label) / f"{index}.png")
    return root


class OperatorCount(TorchDispatchMode):
    """Counts the operators that would launch a kernel, which views and bare allocations do not."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        idle = func.is_view or func.namespace != "aten" or "empty" in func.__name__
        self.count += not idle
        return func(*args, **kwargs or {})
