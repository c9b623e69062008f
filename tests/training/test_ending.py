"""A fit ends with the defence's own weights, or says that it does not."""

import copy
import os
import signal
import warnings
from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging

from ibau_lightning import BackdoorMayRemainWarning, IBAUModule, InputError, VictimModule
from ibau_lightning.callbacks import ExportWeights
from ibau_lightning.minimax import GradientAscent, PerturbedCrossEntropy
from tests.helpers import loader, same, short_baseline, short_defence, trainer

PAPERS = {"search": GradientAscent(steps=1), "loss": PerturbedCrossEntropy(batch_size=8)}
DEFENCES = {
    "ibau": partial(short_defence, **PAPERS),
    "finetune": partial(short_baseline, "FineTuning"),
    "dp": partial(short_baseline, "DPTraining"),
}


def at(hook, action, step=None):
    """A callback that calls `action(module)` in that hook, at that step or at any."""

    def call(self, trainer, module, *args, **options):
        if step in (None, trainer.global_step):
            action(module)

    return type("Meddling", (L.Callback,), {hook: call})()


def fitted(name, victim, clean_bytes, *callbacks):
    module = DEFENCES[name](copy.deepcopy(victim))
    torch.manual_seed(0)
    trainer(callbacks=list(callbacks)).fit(module, loader(*(part[:64] for part in clean_bytes)))
    return module


@pytest.mark.parametrize("name", DEFENCES)
@pytest.mark.parametrize("averaging", [EMAWeightAveraging, partial(StochasticWeightAveraging, 0.1)])
def test_weight_averaging_is_refused_by_name(name, averaging, victim, clean_bytes):
    with pytest.raises(InputError, match="WeightAveraging would replace"):
        fitted(name, victim, clean_bytes, averaging())


@pytest.mark.parametrize("name", DEFENCES)
def test_weights_that_are_swapped_after_the_last_step_are_put_back(name, victim, clean_bytes):
    def swap(module):
        module.model.load_state_dict(victim.state_dict(), strict=False)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Something")
        expected = fitted(name, victim, clean_bytes).model.state_dict()
    for hook in ("on_train_epoch_end", "on_train_end", "on_fit_end", "teardown"):
        export = ExportWeights(f"{hook}.pt")
        with pytest.warns(UserWarning, match="own were put back"):
            module = fitted(name, victim, clean_bytes, at(hook, swap, step=4), export)
        assert module.outcome == "completed" and same(module.model.state_dict(), expected)
        assert same(torch.load(f"{hook}.pt"), expected)


def test_a_network_that_is_swapped_whole_is_put_back(victim, clean_bytes):
    swap = at("on_train_end", lambda module: setattr(module, "model", victim))
    with pytest.warns(UserWarning, match="own were put back"):
        assert fitted("ibau", victim, clean_bytes, swap).model is not victim


@pytest.mark.parametrize("name", DEFENCES)
def test_weights_that_are_reset_mid_run_make_the_run_incomplete(name, victim, clean_bytes):
    def reset(module):  # Through `data`, which PyTorch's version counters do not see.
        for now, original in zip(module.model.parameters(), victim.parameters(), strict=True):
            now.data.copy_(original.data)

    with pytest.warns(BackdoorMayRemainWarning, match="between the defence's steps"):
        module = fitted(name, victim, clean_bytes, at("on_train_batch_end", reset, step=3))
    assert module.outcome == "incomplete"


@pytest.mark.parametrize("guard", ["recipe", 1.0])
def test_a_ruined_model_draws_a_warning_whatever_the_guard(victim, clean_bytes, guard):
    def fit(rate):
        options = {"optimizer": partial(torch.optim.Adam, lr=rate), "max_accuracy_drop": guard}
        module = IBAUModule(victim, recipe="algorithm1", rounds=2, **PAPERS, **options)
        trainer().fit(module, loader(*clean_bytes))

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The defence has ruined")
        fit(1e-5)
    with pytest.warns(UserWarning, match="ruined the model: its accuracy .* fell from 9"):
        fit(1.0)


@pytest.mark.parametrize("hook", ["on_train_batch_end", "on_train_end"])
@pytest.mark.parametrize("make", [DEFENCES["ibau"], VictimModule])
def test_sigterm_during_a_fit_exits_with_143(victim, clean_bytes, make, hook):
    stop = at(hook, lambda _: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit) as ended:
        trainer(callbacks=[stop], max_epochs=2).fit(make(victim), loader(*clean_bytes, 200))
    assert ended.value.code == 143
