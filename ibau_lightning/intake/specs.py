"""Builds objects from arguments written as in a LightningCLI config."""

import copy
import inspect
import json
from collections.abc import Collection, Mapping
from typing import Any, Generic, TypeVar

from jsonargparse import ArgumentError, ArgumentParser

from ibau_lightning.errors import InputError
from ibau_lightning.intake.parser_errors import explain, is_from_parser, require_no_blanks
from ibau_lightning.modules.ibau import IBAUModule
from ibau_lightning.recipes.configs import with_recipe

Built = TypeVar("Built")


class Spec(Generic[Built]):
    """Checks `arguments` against the signature of `kind` now, to build it later.

    Attributes:
        settings: Every argument but those in `skip`, with defaults filled in, as plain values.
    """

    def __init__(
        self,
        kind: type[Built],
        arguments: Mapping[str, Any],
        where: str,
        skip: Collection[str] = (),
    ) -> None:
        self.kind, self._parser = kind, ArgumentParser(exit_on_error=False)
        self._parser.add_class_arguments(kind, skip=set(skip), instantiate=False, sub_configs=False)
        if issubclass(kind, IBAUModule):
            arguments = with_recipe(arguments)
        try:
            self._parsed = self._parser.parse_object(copy.deepcopy(dict(arguments)))
        except ArgumentError as error:
            raise InputError(
                f"{where}: {explain(error, inspect.signature(kind).parameters)}"
            ) from error
        self.settings: dict[str, Any] = json.loads(
            self._parser.dump(self._parsed, format="json", skip_unset=False)
        )
        self._where = where
        require_no_blanks(kind, self.settings, f"{where}: ")

    def build(self, *args: Any, **kwargs: Any) -> Built:
        """`kwargs` overrule the stored arguments."""
        try:
            arguments = vars(self._parser.instantiate(self._parsed))
        except ValueError as error:
            if not is_from_parser(error):
                raise
            raise InputError(f"{self._where}: {explain(error)}") from error
        return self.kind(*args, **arguments | kwargs)
