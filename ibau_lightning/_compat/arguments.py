"""Arguments that earlier releases took, and the defaults that they filled in."""

import warnings
from collections.abc import Mapping
from typing import Any

from ibau_lightning.errors import require_not_negative

# The arguments of `IBAUModule` whose default is now the recipe's, as (today's, the released one).
_FORMER_DEFAULTS = {
    "rounds": (None, 4),
    "extra_rounds": (None, 8),
    "max_accuracy_drop": ("recipe", 0.15),
}
_LATER_ARGUMENTS = ("recipe", "screen", "trusted", "batch_scale")
_ALWAYS_REPORTED = ("effort", "rounds", "steps_per_round", "optimizer", "max_accuracy_drop")


def ignore_extra_rounds(extra_rounds: int | None) -> None:
    if extra_rounds is not None:
        require_not_negative(extra_rounds=extra_rounds)
        warnings.warn(
            "extra_rounds is deprecated and has no effect, since no run adds rounds: leave it out.",
            DeprecationWarning,
            stacklevel=3,
        )


def warn_of_drift() -> None:
    warnings.warn(
        "WhitenedMomentum's drift and observe are deprecated and have no effect: leave them out, "
        "and lower accuracy_budget or lr for shorter steps.",
        DeprecationWarning,
        stacklevel=3,
    )


def before_recipes(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns an `IBAUModule`'s parsed arguments as releases without `recipe` filled them in."""
    former = {name: value for name, value in settings.items() if name not in _LATER_ARGUMENTS}
    for name, (default, released) in _FORMER_DEFAULTS.items():
        if name in former and former[name] == default:
            former[name] = released
    return former


def as_reported(settings: Mapping[str, Any], resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `settings` with a value for each key that a report has always spelled out."""
    values = {name: resolved[name] for name in _ALWAYS_REPORTED}
    return {**settings, **values, "extra_rounds": settings.get("extra_rounds") or 0}
