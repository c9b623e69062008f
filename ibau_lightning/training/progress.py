"""How far a defence has come."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass
class Progress:
    """All that a resumed run needs beside the weights and the optimizer.

    There is no random state to keep: each step's generator is seeded from `seed` and `step`.
    """

    seed: int = 0
    step: int = 0
    restart_round: int = 0  # Rounds that were added to a run of format 1.
    skipped_steps: int = 0
    stopped_by_guard: bool = False
    no_trigger_found: bool = False
    allowance: float = 1.0
    spent: float = 0.0
    data_sha256: str = ""
    original: dict[str, Tensor] = field(default_factory=dict)
    last_good: dict[str, Tensor] = field(default_factory=dict)
    mean_weights: dict[str, Tensor] = field(default_factory=dict)
    method: dict[str, Any] = field(default_factory=dict)
