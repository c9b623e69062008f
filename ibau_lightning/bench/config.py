"""The sections of a benchmark's YAML file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ibau_lightning.errors import InputError, require_format
from ibau_lightning.files import existing_file, read_text
from ibau_lightning.intake.yaml_limits import check_yaml_size, invalid_yaml

BENCH_FORMAT = 1
SWITCHES = ("plain_pass", "error_gap", "retuning", "audit")
_VICTIM_KEYS = ("files", "model", "data", "references", "attacks")
_DEFENCE_KEYS = ("defender", "defenses", "published")


def read_config(config: str | Path) -> dict[str, Any]:
    path = existing_file(config, "config")
    known = ("format_version", "seeds", *SWITCHES, *_VICTIM_KEYS, *_DEFENCE_KEYS)
    content = section(read_yaml(path), str(path), known)
    require_format(content.get("format_version", 1), BENCH_FORMAT, str(path))
    return content


def read_yaml(path: Path) -> Any:
    text = read_text(path)
    check_yaml_size(text, path)
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise invalid_yaml(path, text, error) from error


def section(content: Any, where: str, known: tuple[str, ...] | None = None) -> dict[str, Any]:
    """Checks that `content` is a mapping, and that it has only `known` keys if those are given."""
    content = {} if content is None else content
    if not isinstance(content, dict):
        raise InputError(f"{where} is not a mapping: write it as key: value lines.")
    if unknown := [key for key in content if known and key not in known]:
        raise InputError(
            f"{where} has the unknown key {unknown[0]!r}: use {', '.join(known or ())}."
        )
    return content


def entries(content: Mapping[str, Any], key: str, required: bool = True) -> dict[str, Any]:
    """A section of named mappings."""
    named = {str(name): entry for name, entry in section(content.get(key), key).items()}
    if required and not named:
        raise InputError(f"The config has no {key}: list at least one.")
    if odd := [name for name in named if not re.fullmatch(r"\w[\w.-]*", name)]:
        raise InputError(
            f"The name {odd[0]!r} cannot name a file: use letters, digits, _, . and -."
        )
    return {name: section(entry, f"{key}.{name}") for name, entry in named.items()}
