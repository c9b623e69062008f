import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from ibau_lightning.minimax import (
    GradientAscent,
    L2Ball,
    LinfBall,
    MultiStartSearch,
    PixelRange,
    WhitenedMomentum,
)
from ibau_lightning.minimax.balls import norms
from tests.helpers import problem_for


@pytest.fixture
def pixels(clean_bytes):
    return clean_bytes[0] / 255, clean_bytes[1]


@given(
    st.sampled_from([L2Ball(3), LinfBall(0.1), PixelRange()]), st.floats(0, 50), st.integers(0, 99)
)
def test_projection_is_the_nearest_point_and_is_idempotent(ball, scale, seed):
    deltas, others = scale * torch.randn(
        2, 3, 3, 8, 8, generator=torch.Generator().manual_seed(seed)
    )
    projected = ball.project(deltas)
    torch.testing.assert_close(ball.project(projected), projected)
    assert (norms(deltas - projected) <= norms(deltas - ball.project(others)) + 1e-3).all()


@pytest.mark.parametrize(("side", "radius"), [(32, 10), (224, 70)])
def test_the_radius_is_10_at_32_pixels_and_scales(side, radius):
    assert L2Ball().project(torch.ones(1, 3, side, side)).norm() == pytest.approx(radius, rel=1e-3)


def test_one_ascent_step_is_line_4_of_algorithm_1(victim, pixels):
    problem = problem_for(victim, pixels[0][:20], pixels[1][:20])
    found = GradientAscent(steps=1, step_size=0.3, batch_size=20, clip=False)(problem, None)
    delta = torch.zeros(1, 1, 16, 16, requires_grad=True)
    F.cross_entropy(victim(pixels[0][:20] + delta), pixels[1][:20]).backward()
    torch.testing.assert_close(found.deltas, 0.3 * delta.grad)


@pytest.mark.parametrize(
    "search", [GradientAscent(steps=8, step_size=50.0), MultiStartSearch(steps=4)]
)
@pytest.mark.parametrize("ball", [L2Ball(1), LinfBall(0.05), PixelRange()])
def test_searches_stay_in_the_ball_raise_the_loss_and_keep_no_graph(victim, pixels, search, ball):
    images, labels = pixels
    victim.zero_grad()
    found = search(problem_for(victim, images, labels, ball), None)
    added = found.deltas[found.are("additive") if hasattr(found, "kinds") else slice(None)]
    torch.testing.assert_close(ball.project(added), added)
    attacked = victim((images + added[0]).clamp(0, 1))
    assert F.cross_entropy(attacked, labels) > F.cross_entropy(victim(images), labels)
    assert not found.deltas.requires_grad
    assert all(parameter.grad is None for parameter in victim.parameters())


def test_the_default_search_finds_the_target_and_the_place_of_the_trigger(victim, pixels):
    found = MultiStartSearch()(problem_for(victim, *pixels), None)
    best = (found.weights * (found.kinds == 0)).argmax()
    energy = found.deltas[best].square()
    assert found.targets[best] == 8
    assert energy[:, 10:, 10:].sum() > 0.5 * energy.sum()  # In 14% of the area.


def test_the_cost_of_the_search_is_bounded_in_the_number_of_classes(pixels):
    def images_seen(num_classes):
        network, seen = nn.Sequential(nn.Flatten(), nn.Linear(256, num_classes)), []
        network.register_forward_hook(lambda _, inputs, logits: seen.append(len(logits)))
        MultiStartSearch(steps=4)(problem_for(network, *pixels, num_classes=num_classes), None)
        return sum(seen)

    assert images_seen(1000) < 1.2 * images_seen(50)


def test_a_whitened_step_prefers_inputs_that_clean_data_leaves_unused():
    layer = nn.Linear(4, 3, bias=False).double()
    inputs = torch.randn(500, 4, dtype=torch.float64) * torch.tensor([3, 2, 1, 0.0])
    optimizer = WhitenedMomentum(layer.parameters(), lr=0.01, damping=0.1)
    optimizer.calibrate(layer, lambda: layer(inputs).detach(), torch.Generator())
    before = layer.weight.detach().clone()
    layer.weight.grad = torch.ones_like(before)
    optimizer.step()

    moment = inputs.T @ inputs
    moment += 0.1 * moment.trace() / 4 * torch.eye(4)
    direction = layer.weight.grad @ moment.inverse()
    length = ((before @ moment * before).sum() / (direction @ moment * direction).sum()).sqrt()
    torch.testing.assert_close(before - layer.weight, 0.01 * length * direction)
    assert direction[0, 3] > 10 * direction[0, 0]
