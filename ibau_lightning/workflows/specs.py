"""Builds objects from arguments written as in a LightningCLI config."""

import copy
import json
from collections.abc import Collection, Mapping
from typing import Any, Generic, TypeVar

from jsonargparse import ArgumentError, ArgumentParser

from ibau_lightning.errors import InputError, one_line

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
        try:
            self._parsed = self._parser.parse_object(copy.deepcopy(dict(arguments)))
        except ArgumentError as error:
            raise InputError(f"{where}: {one_line(error)}") from error
        self.settings: dict[str, Any] = json.loads(
            self._parser.dump(self._parsed, format="json", skip_unset=False)
        )

    def build(self, *args: Any, **kwargs: Any) -> Built:
        """`kwargs` overrule the stored arguments."""
        return self.kind(*args, **vars(self._parser.instantiate(self._parsed)) | kwargs)
