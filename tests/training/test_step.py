"""What a step object may do within a fit, and how the recipes choose one."""

import copy
from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from ibau_lightning import IBAUModule, InputError
from ibau_lightning.minimax import GradientAscent, PerturbedCrossEntropy
from ibau_lightning.modules.ibau import bank_of
from ibau_lightning.search import Faint, Patch, SpaceSearch, Warp
from ibau_lightning.training.minimax_step import MinimaxStep
from tests.helpers import cleaned, loader, same, short_defence, trainer

PAPERS = {"search": GradientAscent(steps=1), "loss": PerturbedCrossEntropy(batch_size=8)}


def test_a_step_may_narrow_the_images_keep_state_and_have_the_last_word(
    victim, clean_bytes, monkeypatch
):
    sizes, scored = [], []

    class Narrowing(MinimaxStep):
        def begin_round(self):
            fit = self.fit
            fit.images = fit.images.split(10 + fit.progress.step)[0]
            fit.guard.keep(torch.arange(len(fit.guard.all_images)) < 5)
            fit.state["own"] = torch.ones(2)

        def __call__(self, problem):
            sizes.append((len(problem.clean.labels), len(self.fit.held_out_logits())))
            super().__call__(problem)

        def finish(self):
            self.fit.model.classifier.bias.data.fill_(7)

    class Scoring(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            scored.append(float(module.model.classifier.bias.data[0]))

    monkeypatch.setattr("ibau_lightning.modules.ibau.MinimaxStep", Narrowing)
    module = short_defence(victim, **PAPERS)
    trainer(callbacks=[Scoring()]).fit(module, loader(*clean_bytes))
    assert sizes == [(10, 5)] * 4 and scored[0] != 7 == scored[1]
    assert module.state_dict()["_extra_state"]["method"]["own"].tolist() == [1, 1]


@pytest.mark.parametrize("part", PAPERS)
def test_one_of_the_papers_parts_works_beside_ours(victim, clean_bytes, part):
    changed = cleaned(victim, loader(*clean_bytes), **{part: PAPERS[part]})
    assert not same(changed, victim.state_dict())


def test_an_explicit_part_overrides_only_its_own_place_in_a_recipe(victim):
    usual = IBAUModule(victim, recipe="released").settings
    optimizer = partial(torch.optim.SGD, lr=0.5)
    changed = IBAUModule(victim, recipe="released", rounds=7, optimizer=optimizer).settings
    assert {name for name in usual if usual[name] != changed[name]} == {"rounds", "optimizer"}
    assert usual["max_accuracy_drop"] is None and usual["search"]["init_args"]["step_size"] == 10
    assert IBAUModule(victim).settings["max_accuracy_drop"] == 0.15


@pytest.mark.parametrize(
    ("spaces", "others"),
    [([Warp(), Faint()], [Faint(), Warp()]), ([Faint(1), Faint(2)], [Faint(2), Faint(1)])],
)
def test_a_resume_with_the_spaces_in_another_order_is_refused(victim, clean_bytes, spaces, others):
    def module(spaces):
        return short_defence(copy.deepcopy(victim), search=SpaceSearch(spaces, steps=1))

    saver = ModelCheckpoint(".", "last")
    trainer(callbacks=[saver], enable_checkpointing=True).fit(module(spaces), loader(*clean_bytes))
    with pytest.raises(InputError, match="written with spaces="):
        trainer().fit(module(others), loader(*clean_bytes), ckpt_path="last.ckpt")


@pytest.mark.parametrize("spaces", [[Warp()], [Warp(), Patch()]])
def test_delta_is_never_the_knots_of_a_warp(victim, clean_bytes, spaces):
    spaces[0].portion = 1e20  # Puts the warps first in the bank.
    module = short_defence(victim, rounds=1, search=SpaceSearch(spaces, steps=1))
    trainer().fit(module, loader(*clean_bytes))
    bank = bank_of(module)
    assert bank.kinds[0] == 0
    assert module.delta.equal(bank.deltas[bank.kinds > 0][0])
