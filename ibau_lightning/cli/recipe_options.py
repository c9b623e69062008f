"""Puts the recipe's values underneath the options of `fit` and the other Trainer commands."""

import json
import pkgutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ibau_lightning.files import read_text
from ibau_lightning.intake.yaml_limits import check_yaml_size
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.recipes.configs import normalised, overlaid, underlay


def with_recipe_config(arguments: Sequence[str]) -> list[str]:
    """Returns a command and its options, led by a config of the recipe's values if one is needed.

    `--print_config` gets every value, so that it shows what the run would use.
    """
    command, *options = arguments
    stated: dict[str, Any] = {}
    for each in _statements(options):
        stated = overlaid(stated, normalised(each))
    model = stated.get("model", {})
    if not _is_ibau(model.get("class_path")):
        return [*arguments]
    complete = any(option.startswith("--print_config") for option in options)
    if not (
        values := underlay({k: v for k, v in model.items() if k != "class_path"}, complete=complete)
    ):
        return [*arguments]
    config = {"model": {"class_path": model["class_path"], "init_args": values}}
    return [command, "--config", json.dumps(config), *options]


def _statements(options: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yields what each option says of the model. Faults are left for the parser to explain."""
    for option, following in zip(options, [*options[1:], ""], strict=False):
        flag, equals, value = option.partition("=")
        value = value if equals else following
        if flag in ("--config", "-c"):
            config = _loaded(value)
            if isinstance(config, dict) and "model" in config:
                folder = Path(value).parent if _is_file(Path(value)) else Path()
                model = config["model"]
                yield {"model": _loaded(model, folder) if isinstance(model, str) else model}
        elif flag == "--model" or flag.startswith("--model."):
            is_weights = flag.endswith(".weights")
            yield {flag[2:].removesuffix("+"): value if is_weights else _loaded(value)}


def _loaded(text: str, folder: Path = Path()) -> Any:
    """Returns the YAML in `text`, or in the config file that it names."""
    path = folder / text
    if _is_file(path):
        with suppress(ValueError):
            text = read_text(path)
        check_yaml_size(text, path)
    with suppress(ValueError):  # JSON may be indented with tabs.
        return json.loads(text)
    with suppress(yaml.YAMLError, ValueError):
        return yaml.safe_load(text)
    return text


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # The text of a config is too long for a name.
        return path.is_file()
    return False


def _is_ibau(class_path: Any) -> bool:
    if class_path == IBAUModule.__name__:
        return True
    with suppress(ImportError, AttributeError, ValueError, TypeError):
        return issubclass(pkgutil.resolve_name(class_path), IBAUModule)
    return False
