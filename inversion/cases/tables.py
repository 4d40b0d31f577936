"""Tables of a case file: the kinds of value they hold, and one clear message when one is wrong."""

from __future__ import annotations

import difflib
import inspect
import json
import re
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import numpy as np
import pydantic
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from inversion.errors import InputError
from inversion.io.formula import Formula
from inversion.io.tables.matrices import read_vector

T = TypeVar("T", bound="Table")

_VECTOR_FILES = (".npy", ".npz", ".mat", ".mtx", ".csv", ".txt")


class Typed(str):
    """A string from the command line. As a path it is relative to the working directory."""


@dataclass
class Source:
    """The case file that is being read.

    Attributes:
        changed: The keys that `--set` has changed.
        files: Every file that the case has named so far.
    """

    path: Path
    changed: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)

    def locate(self, name: str) -> Path:
        """Return the file that the case means by `name`."""
        folder = Path() if isinstance(name, Typed) else self.path.parent
        path = folder / Path(name).expanduser()
        if "\\" in name and not path.exists():
            path = folder / name.replace("\\", "/")
        self.files.append(path)
        return path

    def error(self, key: str, complaint: str) -> InputError:
        """Return the exception for a bad key."""
        by_option = any(f"{key}.".startswith(f"{changed}.") for changed in self.changed)
        place = f"{key} (from --set)" if by_option else key
        return InputError(": ".join(filter(None, [str(self.path), place, complaint])))


def _file(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value:
        raise ValueError("it must be a file's name in quotes")
    if not value.isprintable():
        raise ValueError("a backslash has turned into a control character. Write / between folders")
    assert info.context
    return info.context.locate(value)


def _expression(value: Any, info: ValidationInfo) -> float | Formula:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("it must be a number, or a formula in quotes")
    formula = Formula(value, key=info.field_name or "formula")
    return formula if isinstance(value, str) else float(value)


def _field_value(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return {name: _field_value(one, info) for name, one in value.items()}
    if isinstance(value, list) and all(type(number) in (int, float) for number in value):
        return np.array(value, dtype=float)
    if isinstance(value, str) and value.lower().endswith(_VECTOR_FILES):
        return read_vector(_file(value, info))
    return value if value in (np.inf, -np.inf) else _expression(value, info)


File = Annotated[Path, PlainValidator(_file)]
"""A path, relative to the case file. The summary records its hash."""

Expression = Annotated[Any, PlainValidator(_expression)]
"""A number, or a `Formula`."""

FieldValue = Annotated[Any, PlainValidator(_field_value)]
"""An `Expression`; without a mesh, a list of numbers or a file of them; or a table of these by the field's name."""


class _UnknownKeyError(ValueError):
    def __init__(self, key: str, known: Collection[str]) -> None:
        close = difflib.get_close_matches(key.lower(), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        super().__init__(f"there is no such key.{hint} The keys here are: {', '.join(known)}")
        self.key = key


class Table(pydantic.BaseModel):
    """A table whose keys are the fields. Any other key is refused."""

    model_config = pydantic.ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise _UnknownKeyError(key, cls.model_fields)
        return given

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _keep_booleans_from_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        flat = value if isinstance(value, list) else [value]
        if any(isinstance(one, bool) for one in flat) and not _mentions(annotation, (bool, Any, object)):
            raise ValueError("it cannot be true or false")
        return value

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _make_choices_plain(cls, value: Any, info: ValidationInfo) -> Any:
        """A `Literal` of pydantic 2.7 refuses a subclass of `str`."""
        annotation = cls.model_fields[info.field_name or ""].annotation

        def plain(one: Any) -> Any:
            return str(one) if isinstance(one, Typed) and _mentions(annotation, (one,)) else one

        return list(map(plain, value)) if isinstance(value, list) else plain(value)


def _mentions(annotation: Any, kinds: tuple[Any, ...]) -> bool:
    return annotation in kinds or any(_mentions(argument, kinds) for argument in get_args(annotation))


def validate(kind: type[T], given: Any, source: Source, key: str = "") -> T:
    """Return the table `key` as a `kind`, or raise an `InputError` that names the first bad key."""
    try:
        return kind.model_validate(given, context=source)
    except pydantic.ValidationError as failure:
        problems = [(*_follow(given, error), error) for error in failure.errors()]
    first_key = problems[0][0][:1]
    path, value, _ = max((one for one in problems if one[0][:1] == first_key), key=lambda one: len(one[0]))  # deepest
    errors = [error for keys, _, error in problems if keys == path]  # one for each member of a union
    causes = [error["ctx"]["error"] for error in errors if error["type"] == "value_error"]
    if causes:
        path += [causes[0].key] if isinstance(causes[0], _UnknownKeyError) else []
        complaint = re.sub(r"^\w+ = ", "", str(causes[0]))  # a formula names its key, which the place has already
    elif errors[0]["type"] == "missing":
        complaint = "this key is missing. Add it"
    elif errors[0]["type"] in ("model_type", "dict_type"):
        complaint = f"it must be a table of keys, not {_shown(value)}"
    else:
        wanted = dict.fromkeys(error["msg"].partition(" should ")[2].partition(", unable")[0] for error in errors)
        choices = " or ".join(wanted).replace("a valid integer", "an integer").replace("a valid", "a")
        complaint = f"it must {choices}, not {_shown(value)}"
    raise source.error(".".join(filter(None, [key, *map(str, path)])), complaint.rstrip(".") + ".")


def _follow(given: Any, error: Mapping[str, Any]) -> tuple[list[Any], Any]:
    """Return the keys that lead to a bad value, without pydantic's labels for members of unions, and the value."""
    path = []
    for step in error["loc"]:
        if (isinstance(given, dict) and step in given) or (isinstance(given, list) and step in range(len(given))):
            path.append(step)
            given = given[step]
    return path + list(error["loc"][-1:] if error["type"] == "missing" else ()), given


def _shown(value: Any) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)[:80]


def settings_for(
    target: Callable[..., Any], given: Mapping[str, Any], source: Source, key: str, own: Collection[str] = ()
) -> dict[str, Any]:
    """Return the table `key` as keyword arguments, checked against the annotations of a class or a function.

    Args:
        own: Further keys of the table, which the caller deals with.
    """
    fields: dict[str, Any] = dict.fromkeys(own, (Any, None))
    for name, (argument, annotation) in settable(target).items():
        fields.setdefault(name, (annotation, ... if argument.default is argument.empty else None))
    base = type("Settings", (Table,), {"model_config": {"allow_inf_nan": True}, "__module__": __name__})
    table: Table = validate(pydantic.create_model("Settings", __base__=base, **fields), dict(given), source, key)
    return {name: getattr(table, name) for name in given if name not in own}


def settable(target: Callable[..., Any]) -> dict[str, tuple[inspect.Parameter, Any]]:
    """Return the arguments of a class or a function that a case may set, each with its type."""
    return {
        name: (argument, _annotation(target, argument))
        for name, argument in inspect.signature(target).parameters.items()
        if argument.kind is argument.KEYWORD_ONLY and name not in ("comm", "callback", "checkpoints")
    }


def _annotation(target: Any, argument: inspect.Parameter) -> Any:
    """Return an argument's type. What is not a plain setting takes a field's value."""
    annotation = argument.annotation
    if isinstance(annotation, str):
        owners = target.__mro__ if is_dataclass(target) and isinstance(target, type) else [target]
        owner = next((one for one in owners if argument.name in inspect.get_annotations(one)), target)
        holder = type("Holder", (), {"__annotations__": {"value": annotation}, "__module__": owner.__module__})
        try:
            annotation = inspect.get_annotations(holder, globals=vars(sys.modules[owner.__module__]), eval_str=True)
            annotation = annotation["value"]
        except NameError:  # imported for type checkers only
            annotation = Any
    members = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    if any(member in (Any, np.ndarray, argument.empty) or get_origin(member) is np.ndarray for member in members):
        return FieldValue
    return Annotated[annotation, BeforeValidator(lambda value: str(value) if isinstance(value, Typed) else value)]
