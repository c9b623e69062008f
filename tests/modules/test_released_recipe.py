"""configs/ibau_released.yaml against a plain port of the authors' procedure, in float64."""

import copy
from pathlib import Path

import lightning as L
import pytest
import torch
import yaml
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ibau_lightning import IBAUModule
from ibau_lightning.intake.specs import Spec
from tests.helpers import loader, trainer

CONFIG = Path(__file__).parents[2] / "configs/ibau_released.yaml"
BATCHES, BATCH_SIZE = 3, 4


def recipe():
    """The config's own settings, with fewer and smaller batches."""
    settings = yaml.safe_load(CONFIG.read_text())["model"]["init_args"]
    del settings["model"], settings["weights"]
    settings = IBAUModule(nn.Linear(1, 1), **settings).settings
    assert settings["steps_per_round"] == settings["search"]["init_args"]["steps"]
    settings["steps_per_round"] = BATCHES
    settings["search"]["init_args"] |= {"steps": BATCHES, "batch_size": BATCH_SIZE}
    settings["loss"]["init_args"] |= {"batch_size": BATCH_SIZE}
    return Spec(IBAUModule, settings, "recipe", skip={"model"})


def tiny_vgg():
    norm = nn.BatchNorm2d(4)
    norm.running_mean.normal_(std=0.1)
    norm.running_var.uniform_(0.002, 0.004)  # A steep network, so that δ leaves the ball.
    layers = nn.Conv2d(3, 4, 3, padding=1), norm, nn.ELU(), nn.MaxPool2d(8), nn.Dropout(0.5)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64, 3)).double()


class Steps(L.Callback):
    def __init__(self):
        self.gradients, self.weights = [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradients.append(joined(each.grad for each in module.model.parameters()))

    def on_train_batch_end(self, trainer, module, *_):
        self.weights.append(joined(module.model.parameters()))


def joined(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def inner_loss(network, images, labels, delta):
    return -F.cross_entropy(network(images + delta), labels) + 0.001 * delta.norm() ** 2


def unbounded_delta(network, batches):
    delta = torch.zeros(3, 32, 32, dtype=torch.float64, requires_grad=True)
    for images, _ in batches:
        loss = inner_loss(network, images, network(images).argmax(1), delta)
        delta = delta - 10 * torch.autograd.grad(loss, delta)[0]
    return delta.detach()


def outer_gradient(network, batch, first_batch, delta, marked):
    """By the fixed-point map itself, where the recipe solves a linear system."""
    delta, weights = delta.clone().requires_grad_(), list(network.parameters())
    images = batch[0].clone()
    images[marked] = images[marked] + delta
    slope, *direct = torch.autograd.grad(
        F.cross_entropy(network(images), batch[1]), [delta, *weights]
    )
    inner = inner_loss(network, *first_batch, delta)
    mapped = delta - 0.1 * torch.autograd.grad(inner, delta, create_graph=True)[0]
    v = torch.zeros_like(delta)
    for _ in range(5):
        v = torch.autograd.grad(mapped, delta, v, retain_graph=True)[0] + slope
    return joined(direct) + joined(torch.autograd.grad(mapped, weights, v))


@pytest.mark.filterwarnings("ignore:The model's accuracy")
def test_the_first_steps_are_the_authors():
    network, steps = tiny_vgg(), Steps()
    images = torch.randint(256, (BATCHES * BATCH_SIZE, 3, 32, 32)).double() / 255
    labels = torch.arange(len(images)) % 3
    module = recipe().build(copy.deepcopy(network))
    trainer(callbacks=[steps], precision="64-true").fit(module, loader(images, labels, 5))

    batches = list(zip(images.split(BATCH_SIZE), labels.split(BATCH_SIZE), strict=True))
    delta = unbounded_delta(network.eval(), batches)
    assert delta.norm() > 10
    delta *= 10 / delta.norm()
    torch.testing.assert_close(module.delta, delta, rtol=0, atol=1e-10)

    mean = square = 0
    observed = zip(batches, steps.gradients, steps.weights, strict=True)
    for step, (batch, our_gradient, our_weights) in enumerate(observed, 1):
        # Which image gets δ is random. Exactly one choice must give our gradient.
        choices = (outer_gradient(network, batch, batches[0], delta, i) for i in range(BATCH_SIZE))
        (gradient,) = (g for g in choices if (g - our_gradient).norm() < 1e-9 * g.norm())
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        adam = mean / (1 - 0.9**step) / ((square / (1 - 0.999**step)).sqrt() + 1e-8)
        weights = parameters_to_vector(network.parameters()).detach() - 0.001 * adam
        torch.testing.assert_close(our_weights, weights, rtol=0, atol=1e-9)
        vector_to_parameters(weights, network.parameters())
    assert torch.equal(module.model[1].running_var, network[1].running_var)
