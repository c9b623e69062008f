"""Lets jsonargparse take config files as Windows saves them."""

from collections.abc import Sequence
from itertools import pairwise

from ibau_lightning.files import existing_file, read_text

CONFIG_FORMAT = 1
_FLAGS = ("--config", "-c")


def with_decoded_configs(options: Sequence[str]) -> list[str]:
    """`options`, with the text of a config in place of its path unless it is plain UTF-8."""
    words = [""]
    for option in options:
        words += option.split("=", 1) if option.startswith("--config=") else [option]
    return [_decoded(word) if flag in _FLAGS else word for flag, word in pairwise(words)]


def _decoded(config: str) -> str:
    if "\n" in config or config.lstrip().startswith("{"):  # Already the text.
        return config
    path = existing_file(config, "config")
    text = read_text(path)
    return config if text.encode() == path.read_bytes().replace(b"\r\n", b"\n") else f"{text}\n"
