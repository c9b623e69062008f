"""Lays out a command's `--help`, whose sentences come from its function's docstring."""

import re
import textwrap
from argparse import Action

from jsonargparse import DefaultHelpFormatter

# The headings of `audit`, `clean` and `scan`, in order, and the options under each.
GROUPS = {
    "what to work on": "model weights data out trusted cleaned screen",
    "how much work to do": "effort accuracy_budget recipe defense_args spaces seed",
    "building the model": "model_args weights_key",
    "preparing the images": "classes image_size mean std pixel_range bgr crop min_accuracy",
    "measuring a trigger that you know": "trigger trigger_mask triggered_data target",
    "hardware": "accelerator images_per_pass devices num_nodes strategy",
    "output": "overwrite progress fail_on",
    "reading options from a file": "config format_version",
}
_SUSPECT = "--model resnet20 --weights suspect.pt"
_EXAMPLES = {
    "demo": "--out runs/demo",
    "audit": f"{_SUSPECT} --data images/ --out runs/audit",
    "clean": f"{_SUSPECT} --data images/ --out runs/clean",
    "scan": f"{_SUSPECT} --data train/ --out runs/scan",
    "bench": "--config configs/bench/smoke.yaml --out runs/smoke",
    "fetch": "--config configs/bench/wild.yaml",
    "table": "--results runs/smoke/results.csv --out runs/table",
}
_REMARKS = {
    "demo": "The images need not be clean, here or in the other commands.",
    "audit": "The images need not be clean, and need no labels.",
    "scan": "The images need not be clean, not even a few of them, and need no labels.",
}
_ONLY_FOR_PYTHON = re.compile(r"\s(From\sPython,|The\sarguments\sthat\sare\snot\slisted)[^.]*\.")


def for_terminal(text: str | None) -> str:
    """A docstring's text, without the sentences that concern only callers in Python."""
    return _ONLY_FOR_PYTHON.sub("", text or "")


def description(command: str, *paragraphs: str | None) -> str:
    example = command in _EXAMPLES and f"example:\n  ibau {command} {_EXAMPLES[command]}"
    parts = (*map(for_terminal, paragraphs), _REMARKS.get(command), example)
    return "\n\n".join(part for part in parts if part)


class PlainHelp(DefaultHelpFormatter):
    """Shows one spelling of each option, and neither Python's types nor a default of None."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return "\n\n".join(
            part if part.startswith("example:") else textwrap.fill(" ".join(part.split()), width)
            for part in text.split("\n\n")
        )

    def _format_action_invocation(self, action: Action) -> str:
        if action.nargs == 0:
            return ", ".join(action.option_strings)
        value = self._format_args(action, self._get_default_metavar_for_optional(action))
        return f"{action.option_strings[0]} {value}"

    def _get_help_string(self, action: Action) -> str:
        if action.dest == "print_config":
            return "Print every option as YAML, in the form that --config reads, and exit."
        text = action.help or ""
        if action.required:
            return f"{text} (required)"
        if action.nargs == 0 or action.default is None or action.dest.endswith(".help"):
            return text
        default = action.default
        return f"{text} (default: {str(default).lower() if type(default) is bool else default})"
