"""The augmentation of many steps at once, and the indirect term of the default's step."""

from dataclasses import replace

import pytest
import torch

from ibau_lightning import IBAUModule
from ibau_lightning.search import AnchoredLoss
from ibau_lightning.unlearning.augmentation import draw_shifts, shifted
from ibau_lightning.unlearning.candidates import Candidates
from ibau_lightning.unlearning.transformations import (
    TRANSFORMATIONS,
    safe_magnitudes,
    transformed,
)
from tests.helpers import problem_for

FULL = [1.0] * len(TRANSFORMATIONS)


@pytest.mark.parametrize("shape", [(3, 32, 32), (1, 5, 9), (4, 8, 8), (3, 2, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_transformations_keep_the_shape_and_range_of_any_images(shape, dtype):
    pixels = torch.rand(60, *shape, dtype=dtype)
    changed = transformed(pixels, FULL, seed=0)
    assert changed.shape == pixels.shape and changed.dtype == dtype
    assert 0 <= changed.min() <= changed.max() <= 1 and not changed.equal(pixels)
    assert changed.equal(transformed(pixels, FULL, seed=0))


def test_a_transformation_that_scatters_predictions_is_weakened_and_a_trigger_is_not():
    pixels, labels = torch.rand(48, 1, 16, 16) / 2 + 0.25, torch.arange(48) % 10

    def by_a_corner(batch):  # A rotation blackens the corner, and so gives class 0.
        return -(batch[:, 0, 0, :1] - torch.tensor([0, *torch.linspace(0.25, 0.75, 9)])).abs()

    def by_a_hash(batch):
        return (batch.flatten(1).sum(1, keepdim=True) * 99 + torch.arange(10)).sin()

    assert safe_magnitudes(problem_for(by_a_corner, pixels, labels), 48)[0] == 1
    assert safe_magnitudes(problem_for(by_a_hash, pixels, labels), 48)[0] < 0.4


def test_a_shift_moves_all_channels_alike_and_by_at_most_a_fourteenth_of_a_side():
    dots = torch.zeros(400, 3, 28, 42)
    dots[..., 9, 20] = 1
    moved = shifted(dots, draw_shifts(problem_for(None, dots, torch.zeros(400).long()), dots))
    assert moved.sum() == dots.sum() and moved[:, 0].equal(moved[:, 2])
    down, across = (each.unique().tolist() for each in moved[:, 0].nonzero().T[1:])
    assert down == [*range(7, 12)] and across == [*range(17, 24)]


def test_the_inner_objective_has_the_outer_losss_own_gradient_in_delta(victim, clean_bytes):
    problem = problem_for(victim.eval(), clean_bytes[0] / 255, clean_bytes[1])
    found = Candidates.additive(torch.randn(5, 1, 16, 16) / 9, torch.arange(5), torch.rand(5))
    batch, deltas = AnchoredLoss()(problem, found, victim), found.deltas.requires_grad_()
    losses = batch.loss(deltas), batch.delta_terms(victim, deltas)
    outer, inner = (torch.autograd.grad(each, deltas)[0] for each in losses)
    torch.testing.assert_close(outer, inner)
    assert outer.abs().max() > 1e-3


def test_the_changed_images_fade_out_at_the_end(victim, clean_bytes):
    problem = problem_for(victim, clean_bytes[0] / 255, clean_bytes[1])
    problem = replace(problem, steps_per_round=100, total_steps=400)
    wanted = [AnchoredLoss().deltas_wanted(replace(problem, steps_left=n)) for n in (400, 60, 20)]
    assert wanted[0] == 22 > wanted[1] > wanted[2] > 0


def test_a_batch_scale_takes_as_many_images_in_fewer_steps(victim):
    usual, scaled = (IBAUModule(victim, batch_scale=scale).settings for scale in (1, 4))
    sizes = [each["loss"]["init_args"]["batch_size"] for each in (usual, scaled)]
    assert sizes[1] == 4 * sizes[0] and usual["steps_per_round"] == 4 * scaled["steps_per_round"]
