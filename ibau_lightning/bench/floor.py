"""A trigger's floor is its ASR on a clean (never-poisoned) model.

Some triggers mislead any network, so only the excess of an ASR over its floor shows a backdoor.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ibau_lightning.bench.results import kept
from ibau_lightning.bench.rows import Row
from ibau_lightning.bench.training import quiet_trainer, train_if_absent
from ibau_lightning.bench.victims import Victim, data_spec, digest
from ibau_lightning.callbacks.scores import measure
from ibau_lightning.files import sha256
from ibau_lightning.modules.victim import VictimModule


def floor(victim: Victim, weights: str, overrides: Mapping[str, Any], cells: Path) -> Row:
    """Scores the victim's triggers on its clean model. It is empty if it lacks either of them."""
    clean, settings = victim.honest, {**victim.data, **overrides}
    if clean is None or not settings["attack"]:
        return {}
    train_if_absent(clean)

    def scores() -> Row:
        data = data_spec(victim, overrides).build()
        network = clean.network.build().model
        module = VictimModule(network, weights=clean.weights, **clean.normalisation)
        module.to(quiet_trainer().strategy.root_device)
        return measure(module, data.scoring_set, data.attacks)

    network = sha256(clean.weights), clean.network.settings, clean.normalisation
    found = kept(cells / f"{victim.name}.floor.{digest(weights, settings, network)}.json", scores)
    floors = {f"asr_floor{end}": found[f"asr{end}"] for end in _endings(found)}
    return floors | {"acc_honest": found["acc"]}


def excess(row: Row, floors: Row) -> Row:
    """ASR minus its floor, for the mean of the triggers, for each one, and for the worst."""
    if not floors:
        return {}
    found = {
        f"excess{end}": round(row[f"asr{end}"] - floors[f"asr_floor{end}"], 6)
        for end in _endings(row)
    }
    return found | {"excess_worst": max(found.values())}


def _endings(scores: Row) -> list[str]:
    """What follows `asr` in the keys of the mean and of each trigger."""
    return ["", *(key[3:] for key in scores if key.removeprefix("asr_").isdigit())]
