"""How much work a user asks for."""

from typing import Literal, get_args

from ibau_lightning.errors import InputError

Effort = Literal["quick", "standard", "thorough"]


def require_effort(effort: str) -> None:
    if effort not in get_args(Effort):
        choices = ", ".join(get_args(Effort))
        raise InputError(f"effort={effort!r} is not allowed: give one of {choices}.")
