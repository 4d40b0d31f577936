"""Names by which case files choose solvers, priors and models."""

from __future__ import annotations

import difflib
import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar

from inversion.errors import InputError

T = TypeVar("T")


class Registry:
    """A table of named things. The built-in ones register themselves in the modules of `package`."""

    def __init__(self, noun: str, package: str) -> None:
        self._noun, self._package = noun, package
        self._entries: dict[str, Any] = {}
        self._loaded = False

    def register(self, name: str) -> Callable[[T], T]:
        """Return a decorator that enters a class or function under `name`, which must not be a built-in one's."""
        if not isinstance(name, str):
            raise InputError(f'A {self._noun} is registered under a name. Write @register_{self._noun}("name").')

        def enter(entry: T) -> T:
            if not self._is_built_in(entry) and self._is_built_in(self.all().get(name)):
                raise InputError(f"The {self._noun} {name!r} is built in. Register yours under another name.")
            self._entries[name] = entry
            return entry

        return enter

    def all(self) -> dict[str, Any]:
        """Return every entry by name."""
        if not self._loaded:
            self._loaded = True
            for module in pkgutil.iter_modules(importlib.import_module(self._package).__path__):
                importlib.import_module(f"{self._package}.{module.name}")
        return dict(sorted(self._entries.items()))

    def name_of(self, entry: object) -> str:
        """Return the name under which a class is registered, or else its own."""
        names = [name for name, known in self._entries.items() if known is entry]
        return names[0] if names else getattr(entry, "__name__", str(entry))

    def __getitem__(self, name: str) -> Any:
        if name not in self._entries and name not in self.all():
            close = difflib.get_close_matches(name, self._entries, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"Unknown {self._noun} {name!r}.{hint} Choose from: {', '.join(self.all())}.")
        return self._entries[name]

    def _is_built_in(self, entry: object) -> bool:
        return getattr(entry, "__module__", "").startswith(f"{self._package}.")


SOLVERS = Registry("solver", "inversion.solvers")
PRIORS = Registry("prior", "inversion.priors")
MODELS = Registry("model", "inversion.cli.models")

register_solver = SOLVERS.register
register_prior = PRIORS.register
register_model = MODELS.register
