"""Turns a command's options into the arguments of its function."""

import inspect
import json
from collections.abc import Callable
from typing import Any, Literal, get_args

from docstring_parser import parse
from jsonargparse import ArgumentParser, Namespace

from ibau_lightning.cli.config_files import CONFIG_FORMAT, with_decoded_configs
from ibau_lightning.cli.help_pages import GROUPS, PlainHelp, description, for_terminal
from ibau_lightning.errors import require_format
from ibau_lightning.intake.parser_errors import require_no_blanks

# Where the command line takes less than Python does. Other options go by their annotations.
_OPTIONS: dict[str, dict[str, Any]] = {
    "model_args": {"type": dict[str, Any] | None},
    "classes": {"type": list[str | int] | str | None},
    "image_size": {"type": int | list[int] | None},
    "mean": {"type": list[float] | None},
    "std": {"type": list[float] | None},
    "defense_args": {"type": dict[str, Any] | None},
    "devices": {"type": int | list[int] | Literal["auto"]},
    "only": {"type": str, "nargs": "+"},
    "defenses": {"type": str, "nargs": "+"},
    "results": {"type": str, "nargs": "+"},
    "overwrite": {"action": "store_true"},
}
_LISTS = ("--mean", "--std", "--image_size")


def parse_options(
    function: Callable[..., Any], options: list[str], judged_like: Callable[..., Any] | None = None
) -> dict[str, Any]:
    """One option for each parameter of `function`, spelled with hyphens or underscores.

    A command that gives a verdict also takes a config and `--fail_on`, and has the help texts of
    `judged_like`.
    """
    parser = _parser_for(function, judged_like)
    if judged_like:
        options = with_decoded_configs(options)
    parsed = parser.parse_args(_with_joined_lists(options))
    arguments = parsed.as_dict()
    if arguments.get("spaces"):  # Only these: `defense_args` are recorded before they are built.
        arguments["spaces"] = parser.instantiate(Namespace(spaces=parsed.spaces)).spaces
    if judged_like:
        require_format(arguments.pop("format_version"), CONFIG_FORMAT, "The config")
        del arguments["config"]
    require_no_blanks(function, arguments)
    return arguments


def _parser_for(
    function: Callable[..., Any], judged_like: Callable[..., Any] | None
) -> ArgumentParser:
    command, docstring = function.__name__, parse(function.__doc__ or "")
    helps = {
        param.arg_name: for_terminal(param.description)
        for each in (judged_like or function, function)
        for param in parse(each.__doc__ or "").params
    }
    parameters = inspect.signature(function).parameters
    needed = [name for name, each in parameters.items() if each.default is each.empty]
    usage = ["ibau", command, *(f"--{name} {name.upper()}" for name in needed), "[options]"]
    parser = ArgumentParser(
        prog=f"ibau {command}",
        usage=" ".join(usage),
        description=description(command, docstring.short_description, docstring.long_description),
        formatter_class=PlainHelp,
        exit_on_error=False,
    )
    homes: dict[str, Any] = {}
    if judged_like:
        for title, names in GROUPS.items():
            homes |= dict.fromkeys(names.split(), parser.add_argument_group(title))
        _add_shared_options(homes)
    for name, parameter in parameters.items():
        details = {"required": True} if name in needed else {"default": parameter.default}
        details |= _OPTIONS.get(name, {"type": str if name in needed else _type_of(parameter)})
        spellings = dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))
        homes.get(name, parser).add_argument(*spellings, help=helps[name], **details)
    return parser


def _add_shared_options(homes: dict[str, Any]) -> None:
    homes["fail_on"].add_argument(
        "--fail_on",
        "--fail-on",
        type=Literal["danger", "caution"] | None,
        metavar="{danger,caution}",
        help="Exit with code 4 if the verdict has this level or a worse one. Without it, a run "
        "that finishes exits with 0 whatever it found. Only clean can give a better level than "
        "caution, so use danger for audit and scan.",
    )
    homes["config"].add_argument(
        "--config", action="config", help="A YAML file that gives any of these options."
    )
    homes["format_version"].add_argument(
        "--format_version",
        type=int,
        default=CONFIG_FORMAT,
        help="The version of the --config file's format. It is meant to be stated in that file.",
    )


def _type_of(parameter: inspect.Parameter) -> Any:
    is_text = parameter.annotation is str or str in get_args(parameter.annotation)
    return str | None if is_text else parameter.annotation


def _with_joined_lists(options: list[str]) -> list[str]:
    """Reads `--mean 0.5 0.5 0.5` and `--mean 0.5,0.5,0.5` as a list, and `--classes a b c` too."""
    groups: list[list[str]] = [[]]
    for option in options:
        if option.startswith("--"):
            groups.append(option.split("=", 1))
        else:
            groups[-1].append(option)
    joined = []
    for group in groups:
        if (
            len(group) > 1
            and "--" + group[0][2:].replace("-", "_") in _LISTS
            and group[1] != "null"
        ):
            numbers = " ".join(group[1:]).strip("[]()").replace(",", " ").split()
            group = [group[0], f"[{', '.join(numbers)}]"]
        elif group[:1] == ["--classes"] and len(group) > 2:
            group = [group[0], json.dumps(group[1:], ensure_ascii=False)]
        elif group in (["--bgr"], ["--screen"]):
            group.append("true")
        joined += group
    return joined
