"""Many integrals that differ only in their numbers, constants, functions and places, compiled once.

One sum of them all would be assembled whole for each integral, and so take the square of the time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.forms import CompiledForm, get_integration_domains
from ufl import classes
from ufl.algorithms import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_post_traversal

from inversion.fem.compile import compile_form
from inversion.fem.field import as_mesh_field
from inversion.linalg.layout import Array

_PLACE = 1  # the number under which a template's form is compiled, whatever the numbers of its members' places


@dataclass(frozen=True)
class Member:
    """One integral of the datum `row`: what stands in the template's blanks, and where it is integrated."""

    row: int
    fillings: list[Any]
    integral: ufl.Integral

    @property
    def place(self) -> tuple[int, Any]:
        """Identifies the part of the mesh."""
        return id(self.integral.subdomain_data()), self.integral.subdomain_id()


class Template:
    """An integral with blanks for its `members` to fill.

    Attributes:
        form: That integral, over the places of all members.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, members: list[Member], own: Sequence[Any]) -> None:
        self.members, self._mesh, first = members, mesh, members[0].integral
        self._blanks: list[Any] = []
        built: dict[Any, Any] = {}
        for node in unique_post_traversal(first.integrand()):
            operands = [
                self._blank(one) if _is_blank(node, i, own) else built[one] for i, one in enumerate(node.ufl_operands)
            ]
            built[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
        integral = first.reconstruct(built[first.integrand()])
        self._kind = getattr(dolfinx.fem.IntegralType, first.integral_type())
        self._entities = {} if first.subdomain_id() == "everywhere" else self._find_places()
        if self._entities:
            everything = [(_PLACE, np.concatenate(list(self._entities.values())))]
            integral = integral.reconstruct(subdomain_id=_PLACE, subdomain_data=everything)
        self.form = ufl.Form([integral])

    def fill(self, member: Member) -> None:
        """Make the template's forms those of a member."""
        for blank, filling in zip(self._blanks, member.fillings, strict=True):
            if isinstance(blank, dolfinx.fem.Function):
                blank.x.array[:] = filling.x.array
            else:
                blank.value[...] = filling.value if isinstance(filling, ufl.Constant) else filling.value()

    def compile(self, form: ufl.Form) -> tuple[dolfinx.fem.Form, list[dolfinx.fem.Form]]:
        """Compile a form that is derived from `self.form`: over all places, and over that of each member."""
        whole = compile_form(form)
        if len(self._entities) < 2:
            return whole, [whole] * len(self.members)
        code = CompiledForm(form, whole.ufcx_form, whole.module, whole.code, whole.dtype)
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        symbols = [{symbol: symbol for symbol in some} for some in (form.coefficients(), form.constants())]
        by_place = {
            place: dolfinx.fem.create_form(code, spaces, self._mesh, {self._kind: [(_PLACE, entities)]}, *symbols)
            for place, entities in self._entities.items()
        }
        return whole, [by_place[member.place] for member in self.members]

    def _blank(self, filling: Any) -> Any:
        if isinstance(filling, dolfinx.fem.Function):
            field = as_mesh_field(filling.function_space)
            self._blanks.append(field.wrap(field.values(filling)))
        else:
            value = filling.value if isinstance(filling, ufl.Constant) else filling.value()
            self._blanks.append(dolfinx.fem.Constant(self._mesh, np.array(value, dtype=float)))
        return self._blanks[-1]

    def _find_places(self) -> dict[tuple[int, Any], Array]:
        numbers: dict[int, tuple[Any, set[int]]] = {}
        for member in self.members:
            numbers.setdefault(member.place[0], (member.integral.subdomain_data(), set()))[1].add(member.place[1])
        places = {}
        for key, (tags, wanted) in numbers.items():
            found = dict(get_integration_domains(self._kind, tags, sorted(wanted)))
            for number in sorted(wanted):  # a list of entities, unlike mesh tags, may leave out what this rank lacks
                places[key, number] = np.asarray(found.get(number, ()), dtype=np.int32).ravel()
        return places


def templates(mesh: dolfinx.mesh.Mesh, forms: Sequence[ufl.Form], own: Sequence[Any]) -> list[Template]:
    """Sort the integrals of the forms into templates. The functions `own` are the same in all, and are no blanks."""
    groups: dict[Any, list[Member]] = {}
    own = [*own, *(function for form in forms for function in _variables(form))]
    for row, form in enumerate(forms):
        for integral in form.integrals():
            if integral.integrand()._ufl_is_terminal_:  # a blank has to be some node's operand
                integral = integral.reconstruct(classes.Variable(integral.integrand()))
            pattern, fillings = _pattern(integral.integrand(), own)
            measure = integral.integral_type(), integral.subdomain_id() == "everywhere", _rule(integral.metadata())
            groups.setdefault((measure, pattern), []).append(Member(row, fillings, integral))
    return [Template(mesh, members, own) for members in groups.values()]


def _variables(form: ufl.Form) -> list[Any]:
    """Return the functions by which a form differentiates. As blanks, no two occurrences would be the same function."""
    nodes = extract_type(form, (classes.VariableDerivative, classes.CoefficientDerivative))
    return [function for node in nodes for one in node.ufl_operands[1::2] for function in extract_coefficients(one)]


def _pattern(integrand: Any, own: Sequence[Any]) -> tuple[tuple[Any, ...], list[Any]]:
    """Describe an expression's graph without what stands in its blanks, and return that too."""
    steps: list[Any] = []
    fillings, positions, names = [], {}, {}  # type: ignore[var-annotated]

    def renumbered(count: int, kind: type = classes.Index) -> tuple[int]:
        return (names.setdefault((kind, count), len(names)),)

    for node in unique_post_traversal(integrand):
        if isinstance(node, classes.RealValue | ufl.Constant | ufl.Coefficient):
            continue
        if isinstance(node, classes.MultiIndex):
            step: Any = tuple(renumbered(i.count()) if isinstance(i, classes.Index) else int(i) for i in node)
        elif isinstance(node, classes.Label):
            step = renumbered(node.count(), classes.Label)
        elif isinstance(node, classes.Zero):
            step = node.ufl_shape, tuple(map(renumbered, node.ufl_free_indices))
        elif node._ufl_is_terminal_:
            step = node
        else:
            step = ()
            for i, operand in enumerate(node.ufl_operands):
                if _is_blank(node, i, own):
                    fillings.append(operand)
                    is_function = isinstance(operand, ufl.Coefficient)
                    step += (("blank", id(operand.function_space) if is_function else operand.ufl_shape),)
                else:
                    step += (positions.get(operand, (type(operand), operand)),)
        positions[node] = len(steps)
        steps.append((type(node), step))
    return tuple(steps), fillings


def _is_blank(node: Any, position: int, own: Sequence[Any]) -> bool:
    """Exponents and orders stay, since the degree and the derivatives depend on them."""
    operand = node.ufl_operands[position]
    if isinstance(operand, classes.RealValue):
        return not isinstance(node, classes.Power if position else classes.BesselFunction)
    if isinstance(operand, dolfinx.fem.Function):
        return not any(operand is function for function in own) and not len(operand.function_space.component())
    return isinstance(operand, dolfinx.fem.Constant)


def _rule(metadata: dict[str, Any]) -> str:
    return repr(sorted((key, np.asarray(value).tolist()) for key, value in metadata.items()))
