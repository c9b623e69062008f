"""A note of the attacks that a victim was trained with, which travels with its weights.

The note is a JSON string. A checkpoint has it under `ATTACKS_KEY`, and an exported state dict as an
attribute of that name, which leaves its keys alone. It only serves to warn when scoring uses
another attack.
"""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ibau_lightning.attacks import Attack
from ibau_lightning.errors import few
from ibau_lightning.weights.files import MAX_BYTES
from ibau_lightning.weights.torch_files import open_torch_file

ATTACKS_KEY = "ibau_attacks"
_FORMAT = 1
_PROJECTIONS = 8
# Triggers whose effects differ by less than this share are taken to be the same.
_TOLERANCE = 0.1


def record_attacks(attacks: Sequence[Attack], shape: Sequence[int], earlier: str | None) -> str:
    """Returns the note for `attacks` on images of this shape, with those of an `earlier` note."""
    entries = _entries(earlier) or []
    for attack in attacks:
        if not any(_alike(_entry(attack, shape), known) for known in entries):
            entries.append(_entry(attack, shape))
    return json.dumps({"format_version": _FORMAT, "attacks": entries})


def read_record(path: str | Path) -> str | None:
    """Returns the note in a weights file or checkpoint, if it has one."""
    with suppress(Exception), open_torch_file(Path(path).expanduser(), MAX_BYTES) as file:
        content = file.pickled.content
        note = (content if isinstance(content, dict) else content.state)[ATTACKS_KEY]
        return note if isinstance(note, str) else None
    return None  # The file is of another kind, or is not ours.


def warn_of_other_attacks(
    note: str | None, attacks: Sequence[Attack], shape: Sequence[int]
) -> None:
    if (known := _entries(note)) is None:
        return
    scored = [_entry(attack, shape) for attack in attacks]
    if others := [each for each in scored if not any(_alike(each, entry) for entry in known)]:
        names = few(map(_name, others)), few(map(_name, known)) if known else "no attack"
        alike = " with other settings" if names[0] == names[1] else ""
        warnings.warn(
            f"ASR is measured with {names[0]}, but the model was trained with {names[1]}{alike}, "
            "so a low ASR proves nothing: give the attack and target that it was trained with.",
            stacklevel=3,
        )


def _entry(attack: Attack, shape: Sequence[int]) -> dict[str, Any]:
    """A trigger is told by a few random projections of what it does to one fixed image."""
    generator = torch.Generator().manual_seed(0)
    image = torch.rand(1, *shape, generator=generator)
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        change = (attack.trigger(image) - image).flatten()
    effect = torch.randn(_PROJECTIONS, len(change), generator=generator) @ change.float()
    name = type(attack.trigger).__name__
    return {"trigger": name, "target": attack.target, "effect": effect.tolist()}


def _entries(note: str | None) -> list[dict[str, Any]] | None:
    """The note may come from a stranger's file, so anything unexpected counts as no note."""
    with suppress(LookupError, TypeError, ValueError, OverflowError, RecursionError):
        content = json.loads(note or "")
        entries = [
            {
                "trigger": str(each["trigger"]),
                "target": each["target"],
                "effect": [float(each["effect"][index]) for index in range(_PROJECTIONS)],
            }
            for each in content["attacks"]
        ]
        return entries if content["format_version"] == _FORMAT else None
    return None


def _alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    ours, theirs = torch.tensor(first["effect"]), torch.tensor(second["effect"])
    near = (ours - theirs).norm() <= _TOLERANCE * ours.norm()
    return first["target"] == second["target"] and bool(near)


def _name(entry: dict[str, Any]) -> str:
    return f"{entry['trigger']} with target {entry['target']}"
