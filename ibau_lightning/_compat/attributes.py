"""Keeps the released names of class attributes that have been renamed."""

from typing import Any


class RenamedAttribute:
    """Stands under the old name, and reads and writes the attribute called `new_name`."""

    def __init__(self, new_name: str) -> None:
        self.new_name = new_name

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self.new_name)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self.new_name, value)


def follow_renamed(subclass: type, base: type) -> None:
    """Moves what `subclass` defines under one of the old names of `base` to the new name."""
    for name, renamed in vars(base).items():
        if isinstance(renamed, RenamedAttribute) and name in vars(subclass):
            setattr(subclass, renamed.new_name, vars(subclass)[name])
            delattr(subclass, name)
