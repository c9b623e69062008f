import copy

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from ibau_lightning import IBAUModule
from ibau_lightning.errors import BackdoorMayRemainWarning, InputError
from ibau_lightning.minimax import GradientAscent, L2Ball, LinfBall, ReplayedAscent
from ibau_lightning.minimax.balls import norms
from ibau_lightning.minimax.replay import Replay
from ibau_lightning.training.step import Step
from tests.helpers import loader, problem_for, same, trainer

TARGET = 3


def planted(ball=None, classes=5):
    """A linear network in which one pixel raises the target's logit far more than any other."""
    weight = 0.1 * torch.randn(classes, 3 * 32 * 32)
    weight[TARGET, -1] = 40
    images, labels = torch.rand(20, 3, 32, 32) / 100, torch.zeros(20, dtype=torch.long)
    return problem_for(lambda x: x.flatten(1) @ weight.T, images, labels, ball, classes)


def replay_of(losses):
    deltas = L2Ball().project(torch.randn(len(losses), 3, 32, 32))
    return Replay(deltas, deltas.clone(), torch.arange(len(losses)), torch.tensor(losses))


@pytest.mark.parametrize("classes", [5, 70])  # The second has more starts than run at once.
def test_the_best_delta_is_the_trigger_on_the_surface_of_the_ball(classes):
    found = ReplayedAscent()(planted(classes=classes), None)
    assert len(found.deltas) == 3 and found.targets[0] == TARGET
    assert found.deltas[0, -1, -1, -1] > 9
    assert norms(found.deltas).flatten().tolist() == pytest.approx([10] * 3)
    assert found.losses.tolist() == sorted(found.losses.tolist(), reverse=True)


def test_earlier_deltas_stay_and_their_class_is_tried_again():
    problem, search = planted(classes=70), ReplayedAscent(random_starts=1, kept=2)
    first = search(problem, None)
    second = search(problem, first)
    assert torch.equal(second.deltas[2:], first.deltas)
    assert second.targets[:2].tolist() == [TARGET, TARGET]


def test_deltas_are_drawn_by_their_squared_loss_at_many_sizes():
    drawn = ReplayedAscent().sample(planted(), replay_of([1.0, 3.0, 0.0]), 1000)
    shares = drawn.rows.bincount(minlength=3) / 1000
    assert shares.tolist() == pytest.approx([0.1, 0.9, 0], abs=0.04)
    sizes = norms(drawn.deltas)
    assert 0.999 < sizes.min() < 1.1 and 9.5 < sizes.max() < 10.001 and sizes.median() < 4


def test_deltas_can_be_drawn_when_none_has_any_loss():
    assert len(ReplayedAscent().sample(planted(), replay_of([0.0, 0.0]), 4).rows) == 4


def test_a_drawn_delta_goes_up_the_gradient_but_stays_near_its_anchor():
    problem, search, found = planted(), ReplayedAscent(), replay_of([0.0, 1.0])
    uphill = torch.randn(3, 32, 32)
    for _ in range(40):
        search.track(problem, found, search.sample(problem, found, 2), uphill.expand(2, -1, -1, -1))

    def cosine(other):
        return torch.cosine_similarity(found.deltas[1].flatten(), other.flatten(), dim=0)

    assert cosine(uphill) > 0.5 and cosine(found.anchors[1]) > 0.3
    assert torch.equal(found.deltas[0], found.anchors[0])


def test_a_gradient_that_is_not_finite_spoils_no_delta():
    problem, search, found = planted(), ReplayedAscent(), replay_of([1.0])
    drawn = search.sample(problem, found, 1)
    search.track(problem, found, drawn, torch.full_like(drawn.deltas, torch.nan))
    torch.testing.assert_close(found.deltas, found.anchors)


def test_another_ball_bounds_every_delta():
    problem, search = planted(LinfBall(0.05)), ReplayedAscent()
    found = search(problem, None)
    drawn = search.sample(problem, found, 4)
    search.track(problem, found, drawn, torch.randn_like(drawn.deltas))
    assert found.deltas.abs().max() == pytest.approx(0.05)


@pytest.mark.parametrize("bad", [{"kept": 0}, {"tracking": -1}, {"smallest_scale": 2}])
def test_a_setting_out_of_range_is_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        ReplayedAscent(**bad)


def short_paper_recipe(model, **options):
    torch.manual_seed(0)
    short = {"recipe": "paper", "rounds": 2, "steps_per_round": 2}
    return IBAUModule(copy.deepcopy(model), **short | options)


def test_the_paper_recipe_has_an_indirect_term_in_every_step(victim, clean_bytes, monkeypatch):
    ratios, compute = [], Step.hypergradient

    def noting(*arguments):
        gradient = compute(*arguments)
        ratios.append(float(gradient.indirect.norm() / gradient.direct.norm()))
        return gradient

    monkeypatch.setattr(Step, "hypergradient", noting)
    trainer().fit(short_paper_recipe(victim), loader(*clean_bytes))
    assert len(ratios) == 4 and all(0 < ratio < 1.001 for ratio in ratios)


def test_the_paper_recipe_resumes_in_mid_round_to_the_same_weights(victim, clean_bytes):
    data, whole = loader(*clean_bytes), short_paper_recipe(victim)
    saving = ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1)
    trainer(callbacks=[saving], enable_checkpointing=True).fit(whole, data)
    resumed = short_paper_recipe(victim)
    trainer().fit(resumed, data, ckpt_path="step=1.ckpt")
    assert same(resumed.model.state_dict(), whole.model.state_dict())


def test_a_checkpoint_of_another_search_is_refused(victim, clean_bytes):
    data, short = loader(*clean_bytes), trainer(max_steps=1)
    with pytest.warns(BackdoorMayRemainWarning):
        short.fit(short_paper_recipe(victim, search=GradientAscent(steps=1)), data)
    short.save_checkpoint("other.ckpt")
    with pytest.raises(InputError, match="another search"):
        trainer().fit(short_paper_recipe(victim), data, ckpt_path="other.ckpt")
