"""How far a defence has come. This is the schema of a checkpoint's `_extra_state`.

Renaming a field, or changing what it means, takes a new `CHECKPOINT_FORMAT` and a migration in
`_compat/checkpoints.py`. A new field with a default takes neither.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Self

from torch import Tensor

CHECKPOINT_FORMAT = 4
# The keys that we add to a Lightning checkpoint, and the key of `Progress` in its `state_dict`.
FORMAT_KEY = "ibau_format_version"
SETTINGS_KEY = "ibau_settings"  # What a resumed run may not change.
ARGUMENTS_KEY = "ibau_arguments"  # What `load_from_checkpoint` builds the module from.
PROGRESS_KEY = "_extra_state"

Outcome = Literal["completed", "incomplete", "stopped_by_guard", "no_trigger_found"]


@dataclass
class Progress:
    """All that a resumed run needs beside the weights and the optimizer.

    Attributes:
        seed: With `step`, it seeds each step's generator, so there is no random state to keep.
        step: The steps that have been taken.
        added_rounds: Rounds beyond the schedule, which only runs of format 1 can have.
        skipped_steps: The steps whose gradient was not finite.
        stopped_by_guard: Whether accuracy collapsed, and the last good weights were restored.
        no_trigger_found: Whether a defence that first detects found nothing to unlearn.
        changed_from_outside: Whether something other than the defence changed the weights mid-run.
        held_out_accuracy: Before the first step and after the last; empty until the fit ends.
        accuracy_spent: The latest estimate of the accuracy lost.
        accuracy_spent_error: Its standard error.
        data_sha256: The hash of the clean images.
        original: The network's parameters and buffers before the first step.
        last_good: The same at the end of the last round that the guard passed.
        method: The method's own state: tensors and plain values, in dicts and lists. The class
            that takes the steps documents its keys.
    """

    seed: int = 0
    step: int = 0
    added_rounds: int = 0
    skipped_steps: int = 0
    stopped_by_guard: bool = False
    no_trigger_found: bool = False
    changed_from_outside: bool = False
    held_out_accuracy: list[float] = field(default_factory=list)
    accuracy_spent: float = 0.0
    accuracy_spent_error: float = 0.0
    data_sha256: str = ""
    original: dict[str, Tensor] = field(default_factory=dict)
    last_good: dict[str, Tensor] = field(default_factory=dict)
    method: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Ignores unknown keys, since a later release may add optional ones within a format."""
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})

    def stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


class Schedule(NamedTuple):
    """The planned length of a run."""

    rounds: int
    steps_per_round: int

    def total_steps(self, progress: Progress) -> int:
        return (progress.added_rounds + self.rounds) * self.steps_per_round

    def is_over(self, progress: Progress) -> bool:
        """Whether no step is left to take, for whatever reason."""
        stopped = progress.stopped_by_guard or progress.no_trigger_found
        return stopped or progress.step >= self.total_steps(progress)
