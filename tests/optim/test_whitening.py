"""The batched optimizer against its definition, written out for one weight at a time."""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn

from ibau_lightning.minimax.hypergradient import assign_gradient
from ibau_lightning.models.cifar_resnet import CifarResNet
from ibau_lightning.optim import WhitenedMomentum
from tests.helpers import OperatorCount, TinyNet

RELEASED = Path(__file__).parents[1] / "released"


def curvature(weight, state):
    """The whole Kronecker product, as one matrix."""
    factors = [state.get("output"), *zip(state["bases"], state["gains"], strict=True), None]
    product = torch.ones(1, 1, dtype=torch.float64)
    for size, factor in zip((*weight.shape[:2], weight[0, 0].numel()), factors, strict=False):
        matrix = torch.eye(size, dtype=torch.float64)
        if factor is not None:
            matrix += factor[0].T @ torch.diag(factor[1] - 1) @ factor[0]
        product = torch.kron(product, matrix)
    return product


def plain_step(weight, state, lr, momentum):
    """What is subtracted from `weight`. It advances `state`, and has the same keys."""
    flat, gradient = weight.detach().flatten(), weight.grad.flatten()
    state["count"] = count = state.get("count", 0) + 1
    mean = momentum * state.get("mean", 0 * flat).flatten() + (1 - momentum) * gradient
    state["mean"] = mean
    if "bases" in state:
        matrix = curvature(weight, state)
        scale = state.setdefault("scale", (flat @ matrix @ flat).sqrt())
        step = torch.linalg.solve(matrix, mean)
        step *= min(scale / (step @ matrix @ step).sqrt(), 16 * flat.norm() / step.norm())
    else:
        scale = state.setdefault("scale", max(flat.square().mean().sqrt(), 0.01))
        state["square"] = 0.99 * state.get("square", 0 * flat).flatten() + 0.01 * gradient**2
        spread = (state["square"] / (1 - 0.99**count)).sqrt() + 1e-8
        step = scale * mean / (1 - momentum**count) / spread
    return lr * state.get("rate", 1) * step.view(weight.shape)


def follows_the_definition(optimizer, gradients_for_each_step):
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    states = {weight: copy.deepcopy(optimizer.state[weight]) for weight in weights}
    for with_gradient in gradients_for_each_step:
        optimizer.pace *= 0.9
        expected = []
        for group in optimizer.param_groups:
            for weight in group["params"]:
                weight.grad, step = None, 0
                if with_gradient(weight):
                    weight.grad = torch.randn_like(weight)
                    step = plain_step(weight, states[weight], group["lr"], group["momentum"])
                expected.append(weight.detach() - optimizer.pace * step)
        optimizer.step()
        torch.testing.assert_close(weights, expected, rtol=0, atol=1e-10)


def of_every_kind():
    """Stacked, 1×1, depthwise and oversized kernels; factors of full, half and low rank."""
    return nn.Sequential(
        *(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3), nn.Conv2d(3, 3, 3, padding=1), nn.Tanh()),
        *(nn.Conv2d(3, 3, 3), nn.Conv2d(3, 3, 1), nn.Conv2d(3, 3, 3, padding=1, groups=3)),
        *(nn.Conv2d(3, 3, 3, padding=1), nn.Flatten(), nn.Linear(12, 8), nn.Tanh()),
        *(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8), nn.Linear(8, 4)),
    ).eval()


def calibrated(network, images, with_outputs=True):
    weights = [*network.parameters()]
    groups = [{"params": weights[:-2]}, {"params": weights[-2:], "lr": 0.1, "momentum": 0.5}]
    optimizer = WhitenedMomentum(groups, lr=0.02, tilt=0.3)
    with_logits = (lambda logits: logits) if with_outputs else torch.Tensor.detach
    optimizer.calibrate(network, lambda: with_logits(network(images)), torch.Generator())
    return optimizer


@pytest.mark.parametrize("with_outputs", [True, False])
def test_steps_follow_the_definition_while_weights_freeze_and_thaw(with_outputs):
    network = of_every_kind().double().to(memory_format=torch.channels_last)
    optimizer = calibrated(network, torch.rand(5, 2, 6, 6).double(), with_outputs)
    everywhere, in_part = lambda weight: True, lambda weight: len(weight) != 3
    follows_the_definition(optimizer, [in_part, everywhere, everywhere, in_part, everywhere])


def test_a_released_state_goes_on_by_the_definition():
    stored = torch.load(RELEASED / "interrupted_2/last.ckpt", weights_only=True)
    network = TinyNet().double()
    optimizer = WhitenedMomentum(network.parameters())
    optimizer.load_state_dict(stored["optimizer_states"][0])
    assert optimizer.calibrated and optimizer.state[network.classifier.weight]["count"] == 25
    for state in optimizer.state.values():  # They were orthonormal only to float32's precision.
        for basis in [*state.get("bases", []), *state.get("output", [])[:1]]:
            basis.copy_(torch.linalg.qr(basis.T).Q.T)
    follows_the_definition(optimizer, [lambda weight: weight.numel() < 100] * 2)


@pytest.mark.parametrize("how", ["loaded", "copied", "moved"])
def test_a_state_that_was_replaced_gives_the_same_steps(how):
    def run(interrupted):
        torch.manual_seed(0)
        network = of_every_kind()
        optimizer = calibrated(network, torch.rand(5, 2, 6, 6))
        for _ in range(3):
            for weight in network.parameters():
                weight.grad = torch.randn_like(weight)
            optimizer.step()
            if interrupted == "copied":
                network, optimizer = copy.deepcopy((network, optimizer))
            elif interrupted == "loaded":
                torch.save(optimizer.state_dict(), "state.pt")
                optimizer.load_state_dict(torch.load("state.pt", weights_only=True))
            for state in optimizer.state.values() if interrupted == "moved" else ():
                state["mean"] = state["mean"].clone()
        return [*network.parameters()], [state["mean"] for state in optimizer.state.values()]

    torch.testing.assert_close(run(how), run(None), rtol=0, atol=0)


def test_a_zero_gradient_moves_nothing():
    network = of_every_kind()
    optimizer, before = calibrated(network, torch.rand(5, 2, 6, 6)), copy.deepcopy(network)
    for weight in network.parameters():
        weight.grad = torch.zeros_like(weight)
    optimizer.step()
    torch.testing.assert_close(network.state_dict(), before.state_dict(), rtol=0, atol=0)


def test_a_step_on_resnet_20_launches_under_100_operators():
    network, images = CifarResNet().eval(), torch.rand(2, 3, 12, 12)
    weights = [*network.parameters()]
    optimizer, gradient = WhitenedMomentum(weights), torch.randn(sum(w.numel() for w in weights))
    optimizer.calibrate(network, lambda: network(images), torch.Generator())
    for _ in range(2):  # The first step builds the stacks.
        with OperatorCount() as operators:
            assign_gradient(weights, gradient)
            optimizer.step()
    assert 0 < operators.count < 100


def test_an_assigned_gradient_has_its_weights_layout():
    weight = nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last).weight
    assign_gradient([weight], torch.arange(16.0))
    assert weight.grad.stride() == weight.stride()
    assert weight.grad.flatten().equal(torch.arange(16.0))
