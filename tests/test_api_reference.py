"""The docstrings from which docs/build_api.py builds the API reference."""

import importlib
import inspect
import re
import runpy
from pathlib import Path

import lightning
import pytest
import torch
from docstring_parser import DocstringStyle, parse

from ibau_lightning import clean

ROOT = Path(__file__).parents[1]
BUILDER = runpy.run_path(str(ROOT / "docs/build_api.py"))
MODULES = [importlib.import_module(name) for name in BUILDER["PUBLIC_MODULES"]]
PUBLIC = {
    name: getattr(module, name) for module in MODULES for name in module.__all__ if name[0] != "_"
}


def parsed(value):
    return parse(inspect.cleandoc(value.__doc__), DocstringStyle.GOOGLE)


def described(value, kinds=("param",)):
    return {each.arg_name.lstrip("*") for each in parsed(value).params if each.args[0] in kinds}


@pytest.mark.parametrize("name", [n for n, v in PUBLIC.items() if "errors" not in v.__module__])
def test_a_docstring_describes_every_argument_and_no_other(name):
    value = PUBLIC[name]
    arguments = set(inspect.signature(value).parameters)
    assert described(value) <= arguments
    missing = arguments - described(value, ("param", "attribute")) - {"options"}
    if inspect.isclass(value):
        inherited = BUILDER["inherited_arguments"](value)
        assert inherited or "options" not in arguments
        missing -= inherited.keys()
    else:
        assert parsed(value).returns
        if "are those of `clean`" in " ".join(value.__doc__.split()):
            missing -= described(clean)
    assert not missing


def test_every_class_that_a_docstring_names_exists():
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("ibau_lightning/**/*.py"))
    known = {*re.findall(r"^class (\w+)", sources, re.MULTILINE)}
    known |= {*dir(lightning), *dir(torch.nn), *dir(torch.utils.data)}
    for name, value in PUBLIC.items():
        assert set(re.findall(r"`([A-Z]\w*[a-z]\w*)[`.(]", value.__doc__)) <= known, name


def test_the_page_lists_exactly_the_public_names():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == PUBLIC.keys()
