"""Builds the API reference from the docstrings, with pdoc: `python docs/build_api.py [FOLDER]`.

It fails if pdoc warns, or if a page links to something that is not there.
"""

import importlib
import inspect
import re
import sys
import warnings
from pathlib import Path

import pdoc.doc
import pdoc.render
from docstring_parser import DocstringStyle, parse
from lightning import LightningModule

PACKAGE = "ibau_lightning"
_SUBMODULES = "attacks baselines bounds callbacks metrics minimax models modules optim search"
PUBLIC_MODULES = [PACKAGE, *(f"{PACKAGE}.{name}" for name in _SUBMODULES.split())]


def inherited_arguments(kind: type) -> dict[str, str]:
    """The arguments that a class takes through a base's `__init__`, with their descriptions."""
    found: dict[str, str] = {}
    for base in kind.__mro__:
        for each in parse(inspect.cleandoc(base.__doc__ or ""), DocstringStyle.GOOGLE).params:
            found.setdefault(each.arg_name, " ".join(each.description.split()))
        if "__init__" in vars(base):
            parameters = inspect.signature(base.__init__).parameters.values()
            if not _is_ours(base) or all(each.kind is not each.VAR_KEYWORD for each in parameters):
                break
    own = parse(inspect.cleandoc(kind.__doc__ or ""), DocstringStyle.GOOGLE).params
    return {name: text for name, text in found.items() if name not in {p.arg_name for p in own}}


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(PACKAGE)


def _is_public(kind: type) -> bool:
    exported = (importlib.import_module(name).__all__ for name in PUBLIC_MODULES)
    return not _is_ours(kind) or any(kind.__name__ in names for names in exported)


def _is_shown(kind: type, name: str) -> bool:
    """Whether we document this member ourselves. pdoc would repeat Lightning's text for a hook."""
    owner = next((base for base in kind.__mro__ if name in vars(base)), None)
    if owner is None or not _is_ours(owner):
        return False
    if name != "__init__" and owner is not kind and not issubclass(kind, LightningModule):
        return False
    member = vars(owner)[name]
    is_code = inspect.isroutine(member) or isinstance(member, property)
    is_hook = name in ("trainer", "train", "val_dataloader") or name.endswith("_step")
    return name == "__init__" or (is_code and bool(member.__doc__) and not is_hook)


def _markdown(docstring: str) -> str:
    """The stars of `**options` would begin bold text."""
    return re.sub(r"\*\*(\w+):", r"\\*\\*\1:", docstring)


def _document(name: str) -> pdoc.doc.Module:
    imported = importlib.import_module(name)
    for public in imported.__all__:  # pdoc does not ask a module's `__getattr__`.
        setattr(imported, public, getattr(imported, public))
    module = pdoc.doc.Module(imported)
    if name == PACKAGE:
        others = "\n".join(f"- `{each}`" for each in PUBLIC_MODULES[1:])
        module.docstring += f"\n\nThe other public names are in these modules:\n\n{others}"
    for kind in module.classes:
        # The bases of our LightningModules have no pages, so what they add is shown here.
        shown = [each for each in kind.members.values() if _is_shown(kind.obj, each.name)]
        kind.own_members, kind.inherited_members = shown, {}
        kind.members = {each.name: each for each in shown}
        base = next(filter(_is_public, kind.obj.__mro__[1:]))
        kind.bases = [(base.__module__, base.__name__, base.__name__)] * (base is not object)
        for each in (kind, *shown):
            each.docstring = "" if each.name == "__init__" else _markdown(each.docstring)
            if each.name == "__call__":
                each.docstring += "\n\n@public"  # pdoc hides names with an underscore.
        if inherited := inherited_arguments(kind.obj):
            lines = "\n".join(f"- **{name}:** {text}" for name, text in inherited.items())
            kind.docstring += f"\n\n###### Shared arguments:\n{lines}\n"
    return module


def _broken_links(pages: dict[Path, str]) -> list[str]:
    broken = []
    for path, html in pages.items():
        for file, anchor in re.findall(r'href="(?!http|data:)([^"#]*)#?([^"]*)"', html):
            target = pages.get((path.parent / file).resolve() if file else path)
            if target is None or (anchor and f'id="{anchor}"' not in target):
                broken.append(f"{path.name} links to {file}#{anchor}, which is not there.")
    return broken


def build(folder: Path) -> None:
    warnings.filterwarnings("error", module="pdoc", category=UserWarning)
    pdoc.render.configure(docformat="google", show_source=False, search=False)
    modules = {name: _document(name) for name in PUBLIC_MODULES}
    folder = folder.resolve()
    pages = {
        folder / f"{name.replace('.', '/')}.html": pdoc.render.html_module(module, modules)
        for name, module in modules.items()
    }
    pages[folder / "index.html"] = pdoc.render.html_index(modules)
    if broken := _broken_links(pages):
        sys.exit("\n".join(broken))
    for path, html in pages.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(html, encoding="utf-8")
    print(f"The reference is in {folder / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1] if len(sys.argv) > 1 else "build/api"))
