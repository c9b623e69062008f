"""Lets jsonargparse take config files as Windows saves them."""

import json
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import jsonargparse._core
import jsonargparse._paths
import yaml

from ibau_lightning.errors import InputError
from ibau_lightning.files import UnknownEncodingError, existing_file, possible_texts, read_text
from ibau_lightning.intake.yaml_limits import check_yaml_size, invalid_yaml

CONFIG_FORMAT = 1
_FLAGS = ("--config", "-c")


def open_configs_as_utf8() -> None:
    """jsonargparse reads and saves configs in the locale's encoding, and has no setting for it."""
    for module in (jsonargparse._core, jsonargparse._paths):
        vars(module)["open"] = _open


def _open(file: str, mode: str = "r") -> IO[Any]:
    if mode == "r" and Path(file).is_file():  # A config may name further configs.
        check_yaml_size(Path(file).read_text("utf-8", "replace"), file)
    return Path(file).open(mode, encoding=None if "b" in mode else "utf-8")


def with_decoded_configs(options: Sequence[str]) -> list[str]:
    """`options`, with the text of a config in place of its path unless it is plain UTF-8."""
    words = [""]
    for option in options:
        check_yaml_size(option.partition("=")[2] if option[:2] == "--" else option, "An option")
        words += option.split("=", 1) if option.startswith("--config=") else [option]
    return [_decoded(word) if flag in _FLAGS else word for flag, word in pairwise(words)]


def _decoded(config: str) -> str:
    if "\n" in config or config.lstrip().startswith("{"):  # Already the text.
        return config
    path = existing_file(config, "config")
    text = _read(path)
    check_yaml_size(text, path)
    _check_syntax(path, text)
    return config if text.encode() == path.read_bytes().replace(b"\r\n", b"\n") else f"{text}\n"


def _read(path: Path) -> str:
    """A code page does not matter if only the comments depend on it."""
    try:
        return read_text(path)
    except UnknownEncodingError as unknown:
        by_content = {}
        for text in possible_texts(path):
            check_yaml_size(text, path)
            with suppress(yaml.YAMLError):
                if isinstance(node := yaml.compose(text, yaml.SafeLoader), yaml.MappingNode):
                    by_content[yaml.serialize(node)] = text
        if len(by_content) != 1:
            raise unknown from None
        return by_content.popitem()[1]


def _check_syntax(path: Path, text: str) -> None:
    with suppress(ValueError):  # JSON may be indented with tabs.
        json.loads(text)
        return
    try:
        node = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise invalid_yaml(path, text, error) from error
    if not isinstance(node, yaml.MappingNode):
        raise InputError(f"The config {path} has no options: write them as key: value lines.")
