"""Refuses YAML or JSON that would exhaust the stack or the memory of whatever reads it."""

from contextlib import suppress
from pathlib import Path

import yaml

from ibau_lightning.errors import InputError, first_line

_MOST_DEPTH, _MOST_VALUES = 40, 200_000


def check_yaml_size(text: str, source: object) -> None:
    """Measure `text` as if its aliases were expanded. Errors of syntax are left to its reader."""
    # The count of values and the depth of each anchor, and of each collection that is still open.
    anchors: dict[str | None, tuple[int, int]] = {}
    unfinished: list[tuple[str | None, int, int]] = []
    values = 0
    with suppress(yaml.YAMLError):
        # JSON may be indented with tabs.
        for event in yaml.parse(text.replace("\t", " "), yaml.SafeLoader):
            depth = 0
            if isinstance(event, yaml.CollectionStartEvent):
                anchors[event.anchor] = 1, _MOST_DEPTH + 1  # For an alias within itself.
                unfinished.append((event.anchor, values, 0))
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before, depth = unfinished.pop()
                anchors[anchor] = values - before, (depth := depth + 1)
            elif isinstance(event, yaml.AliasEvent):
                count, depth = anchors.get(event.anchor, (1, 0))
                values += count
            values += 1
            if unfinished:
                unfinished[-1] = *unfinished[-1][:2], max(depth, unfinished[-1][2])
            if len(unfinished) + depth > _MOST_DEPTH or values > _MOST_VALUES:
                raise InputError(
                    f"{source} is nested more than {_MOST_DEPTH} levels deep, or has more than "
                    f"{_MOST_VALUES:,} values once its aliases are expanded: simplify it."
                )


def invalid_yaml(path: Path, text: str, error: yaml.YAMLError) -> InputError:
    """The error to raise for `text`, which PyYAML refused."""
    line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
    problem = getattr(error, "problem", None) or first_line(error)
    odd_spaces = "\t" in text or "\xa0" in text
    remedy = "replace its tabs or no-break spaces with spaces" if odd_spaces else "correct it"
    return InputError(f"{path}, line {line}, is not valid YAML ({problem}): {remedy}.")
