"""Steady diffusion: groundwater flow, heat conduction, electric potential."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal, get_args

import dolfinx
import numpy as np
import ufl

from inversion.core.measurements import Measurements
from inversion.errors import InputError
from inversion.fem.field import MeshField, as_mesh_field
from inversion.fem.geometry import cell_midpoints
from inversion.forward.observations import Functionals, Observation, Points
from inversion.forward.steady import SteadyPDE
from inversion.io.formula import Formula
from inversion.io.meshes.domain import Domain
from inversion.linalg.complex_numbers import require_real
from inversion.linalg.layout import Array
from inversion.linalg.methods import Method
from inversion.linalg.operators import Operator, stack
from inversion.parallel import together
from inversion.physics.settings import as_coefficient, as_domain, indicator, lies_on

Unknown = Literal["log-conductivity", "conductivity", "source", "flux", "log-robin"]


class Diffusion(SteadyPDE):
    """The equation `-div(k grad u) + reaction * u = f`, with no flux where the boundary has no condition.

    A value is a number, a formula such as `"1 + x * y"`, a callable of the coordinates or a DOLFINx function.
    A boundary is a group's name or number, "all", or a condition such as `"x == 0"`. For several experiments, make
    `rates`, `source`, or any Dirichlet or Neumann value a list with one entry for each.

    Args:
        domain: What `read_mesh` returned, or a DOLFINx mesh.
        parameter: The function space of the unknown `m`. On a submesh of cells, the known values hold elsewhere.
        observe: What is measured of `u`.
        unknown: What `m` stands for. "log-conductivity": `k = conductivity * exp(m)`. "conductivity":
            `k = conductivity * m`, where `m` must stay positive. "source": `k = conductivity` and `f = source + m`.
            "flux" adds `m` to the Neumann inflows, and "log-robin" multiplies the Robin `h` by `exp(m)`, on those of
            these boundaries on which the parameter's mesh lies.
        dirichlet: The value of `u`, by boundary. It is read once.
        neumann: The inflow `k du/dn`, by boundary.
        robin: A pair `(h, outside)`, by boundary, for `k du/dn = h * (outside - u)`.
        wells: The positions of point sources, one to a row.
        rates: The inflow at each well.
        degree: That of the Lagrange elements for `u`.
        quadrature_degree: By default twice `degree`.
        linear_solver: As for `SteadyPDE`.

    Attributes:
        experiments: How many there are. Their data follow one another in the prediction.
    """

    def __init__(
        self,
        domain: Domain | dolfinx.mesh.Mesh,
        *,
        parameter: dolfinx.fem.FunctionSpace,
        observe: Observation,
        unknown: Unknown = "log-conductivity",
        conductivity: Any = 1.0,
        reaction: Any = 0.0,
        source: Any = 0.0,
        dirichlet: Mapping[Any, Any] | None = None,
        neumann: Mapping[Any, Any] | None = None,
        robin: Mapping[Any, Sequence[Any]] | None = None,
        wells: Any = None,
        rates: Any = None,
        degree: int = 1,
        quadrature_degree: int | None = None,
        linear_solver: Method = "auto",
    ) -> None:
        domain = as_domain(domain, "Diffusion")
        dirichlet, neumann, robin = dirichlet or {}, neumann or {}, robin or {}
        _check(unknown, degree, robin, is_grounded=bool(dirichlet or robin) or not _is_zero(reaction))
        self.experiments = count = count_experiments(source, dirichlet, neumann, rates)
        space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
        quadrature = 2 * degree if quadrature_degree is None else quadrature_degree
        terms = _Terms(domain, space, quadrature, source, neumann, robin)
        residual = terms.residual(unknown, parameter, conductivity, reaction)
        sources, strengths = _sources(wells, rates, terms.varying, count)
        super().__init__(
            residual,
            state=space,
            parameter=parameter,
            observe=observe,
            bcs=_dirichlet_conditions(domain, space, dirichlet, count),
            sources=sources,
            strengths=strengths,
            admissible=(lambda m: m > 0) if unknown == "conductivity" else None,
            linear_solver=linear_solver,
        )


def _check(unknown: Any, degree: Any, robin: Mapping[Any, Any], *, is_grounded: bool) -> None:
    if unknown not in get_args(Unknown):
        raise InputError(f"Diffusion: unknown must be one of {get_args(Unknown)}, not {unknown!r}.")
    if not (isinstance(degree, Integral) and 1 <= int(degree) <= 6):
        raise InputError(f"Diffusion: degree must be a whole number from 1 to 6, not {degree!r}.")
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in robin.values()):
        raise InputError("Diffusion: a robin condition is a pair (h, outside), for k du/dn = h * (outside - u).")
    if not is_grounded:
        raise InputError("Diffusion: nothing fixes the level of u. Add a dirichlet or robin condition.")


class _Terms:
    """The inflows and the transfers across the boundary, each with its measure.

    Attributes:
        varying: The inflows that have a value for each experiment. They are no part of the residual.
    """

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        quadrature: int,
        source: Any,
        neumann: Mapping[Any, Any],
        robin: Mapping[Any, Sequence[Any]],
    ) -> None:
        self._space, self._dx = space, ufl.dx(domain=domain.mesh, degree=quadrature)
        sides = _boundary_measures(domain, [*neumann, *robin], quadrature)
        self._domain, self._neumann = domain, list(zip(neumann, sides, strict=False))
        self._robin = list(zip(robin, sides[len(neumann) :], strict=True))
        inflows = [(source, self._dx, "source")]
        inflows += [(flux, ds, "neumann") for flux, ds in zip(neumann.values(), sides, strict=False)]
        self._shared = [(_coefficient(f, space, key), d) for f, d, key in inflows if not _varies(f)]
        self.varying = [([_coefficient(one, space, key) for one in f], d) for f, d, key in inflows if _varies(f)]
        self._transfers = [
            (_coefficient(h, space, "robin"), _coefficient(outside, space, "robin"), ds)
            for (h, outside), ds in zip(robin.values(), sides[len(neumann) :], strict=True)
        ]

    def residual(
        self, unknown: Unknown, parameter: Any, conductivity: Any, reaction: Any
    ) -> Callable[[Any, Any, Any], ufl.Form]:
        """Return the weak form that all experiments share."""
        scale = _coefficient(conductivity, self._space, "conductivity")
        decay = 0 if _is_zero(reaction) else _coefficient(reaction, self._space, "reaction")
        region = indicator(parameter, self._space.mesh)
        kind, sides = {"flux": ("neumann", self._neumann), "log-robin": ("robin", self._robin)}.get(unknown, ("", []))
        unknown_on = [ds for selector, ds in sides if lies_on(parameter, self._domain, selector)]
        if kind and not unknown_on:
            raise InputError(f"Diffusion: the unknown {unknown!r} needs a {kind} condition where the parameter lies.")

        def residual(u: Any, m: Any, v: Any) -> ufl.Form:
            m = region * m
            k = scale * {"log-conductivity": ufl.exp(m), "conductivity": m + (1 - region)}.get(unknown, 1)
            inside = k * ufl.inner(ufl.grad(u), ufl.grad(v)) + (decay * u - (m if unknown == "source" else 0)) * v
            form = inside * self._dx + sum(-m * v * ds for ds in unknown_on if unknown == "flux")
            for h, outside, ds in self._transfers:
                form += h * (ufl.exp(m) if ds in unknown_on else 1) * (u - outside) * v * ds
            return form + sum(-f * v * d for f, d in self._shared)

        return residual


def _sources(
    wells: Any, rates: Any, varying: Sequence[tuple[Sequence[Any], ufl.Measure]], count: int
) -> tuple[Observation | None, Array | None]:
    """Return the wells and the inflows that vary as one set of sources, and each experiment's row of strengths."""
    emitters: list[Observation] = []
    strengths = []
    if wells is not None or rates is not None:
        emitters.append(Points(_positions(wells, rates)))
        strengths.append(np.tile(rates, (1 if np.ndim(rates) == 2 else count, 1)))
    if varying:
        emitters.append(Functionals(lambda v: [sum(f[e] * v * d for f, d in varying) for e in range(count)]))
        strengths.append(np.eye(count))
    return (_Joined(emitters), np.hstack(strengths)) if emitters else (None, None)


def count_experiments(source: Any, dirichlet: Mapping[Any, Any], neumann: Mapping[Any, Any], rates: Any) -> int:
    """Return the common length of the settings that are given for each experiment."""
    given = [("source", source), *((f"dirichlet on {b!r}", value) for b, value in dirichlet.items())]
    given += [(f"neumann on {b!r}", value) for b, value in neumann.items()]
    if _varies(rates) and len(rates) and _varies(rates[0]):
        given.append(("rates", rates))
    lengths = {name: len(value) for name, value in given if _varies(value)}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"Diffusion: a list must have one entry for each experiment, but {found}.")
    return max(lengths.values(), default=1)


class _Joined(Observation):
    """Several sets of sources as one."""

    def __init__(self, parts: Sequence[Observation]) -> None:
        self._parts, self.is_fixed = parts, all(part.is_fixed for part in parts)

    def operator(self, field: MeshField) -> Operator:
        operators = [part.operator(field) for part in self._parts]
        return operators[0] if len(operators) == 1 else stack(operators)


def _is_zero(value: Any) -> bool:
    return isinstance(value, Real) and value == 0


def _varies(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _positions(wells: Any, rates: Any) -> Measurements:
    """Return the wells in a form whose messages name them."""
    require_real(wells, "Diffusion: wells")
    require_real(rates, "Diffusion: rates")
    try:
        points = np.asarray(wells, dtype=float).reshape(len(wells), -1)
        if np.ndim(rates) not in (1, 2) or np.shape(rates)[-1] != len(points):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "Diffusion: wells must be a list of points, and rates a list with one number for each well, "
            "or one such list for each experiment."
        ) from None
    return Measurements(np.zeros(len(points)), points=points, source="The wells")


def _coefficient(value: Any, space: dolfinx.fem.FunctionSpace, key: str) -> Any:
    if isinstance(value, str | Real | Formula) and key not in ("neumann", "robin"):
        formula = value if isinstance(value, Formula) else Formula(str(value), key=key)
        with together(space.mesh.comm):
            samples = formula(cell_midpoints(space.mesh).T)
            if key == "conductivity" and np.any(samples <= 0):
                raise InputError(f"Diffusion: conductivity = {formula.text} must be positive everywhere.")
    return as_coefficient(value, space, key, "Diffusion")


def _boundary_measures(domain: Domain, selectors: Sequence[Any], degree: int) -> list[ufl.Measure]:
    """Return a measure for each selector. They are numbered in order, so that other meshes give the same form."""
    if not selectors:
        return []
    mesh, groups = domain.mesh, [domain.boundary(selector) for selector in selectors]
    outer = domain.boundary("all")
    facets, numbers = np.concatenate(groups), np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    order = np.argsort(facets, kind="stable")
    facets, numbers = facets[order], numbers[order]
    with together(mesh.comm):
        for i in np.flatnonzero(~np.isin(facets, outer)):
            raise InputError(f"The boundary {selectors[numbers[i]]!r} lies inside the mesh, so it can take no flux.")
        for i in np.flatnonzero(np.diff(facets) == 0):
            first, second = (selectors[number] for number in numbers[i : i + 2])
            raise InputError(f"The boundaries {first!r} and {second!r} overlap. Give each part one flux condition.")
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, numbers.astype(np.int32) + 1)
    return [ufl.ds(i + 1, domain=mesh, subdomain_data=tags, degree=degree) for i in range(len(groups))]


def _dirichlet_conditions(
    domain: Domain, space: dolfinx.fem.FunctionSpace, values: Mapping[Any, Any], experiments: int
) -> list[list[dolfinx.fem.DirichletBC]]:
    """Return the conditions of each experiment, or one list for all. Where boundaries meet, the later one holds."""
    if not values:
        return []
    facets = domain.mesh.topology.dim - 1
    groups = [dolfinx.fem.locate_dofs_topological(space, facets, domain.boundary(selector)) for selector in values]
    points, fixed = space.tabulate_dof_coordinates(), np.unique(np.concatenate(groups))
    conditions, field = [], as_mesh_field(space)
    for experiment in range(experiments if any(map(_varies, values.values())) else 1):
        function = field.wrap(field.layout.zeros(), "dirichlet")
        for dofs, value in zip(groups, values.values(), strict=True):
            function.x.array[dofs] = _nodal(value[experiment] if _varies(value) else value, space, dofs, points)
        function.x.scatter_forward()
        conditions.append([dolfinx.fem.dirichletbc(function, fixed)])
    return conditions


def _nodal(value: Any, space: dolfinx.fem.FunctionSpace, dofs: Array, points: Array) -> Array:
    """Return a boundary value at `dofs`. A formula need not be defined anywhere else."""
    if isinstance(value, ufl.core.expr.Expr):
        field = as_mesh_field(space)
        return field.wrap(field.values(value, "dirichlet value")).x.array[dofs]
    with together(space.mesh.comm):
        nodal = (value if callable(value) else Formula(value, key="dirichlet"))(points[dofs].T)
        require_real(nodal, "Diffusion: dirichlet")
        return np.broadcast_to(nodal, dofs.shape)
