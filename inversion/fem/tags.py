"""DOLFINx takes an integral over a tag that nothing carries to be zero. We take it for a mistake."""

from __future__ import annotations

from numbers import Integral

import dolfinx
import numpy as np
import ufl

from inversion.errors import InputError

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def require_tags(form: ufl.Form, what: str) -> None:
    """Refuse a form with an integral over a numbered part of the mesh that is empty on every rank."""
    for kind, symbol in _MEASURES.items():
        integrals = form.integrals_by_type(kind)
        numbers = {int(i) for one in integrals for i in np.atleast_1d(one.subdomain_id()) if isinstance(i, Integral)}
        if not numbers:
            continue
        tags = next((one.subdomain_data() for one in integrals if one.subdomain_data() is not None), None)
        remedy = f"Select it by name, as in domain.{symbol}('name')." if symbol != "dS" else "Check the number."
        if tags is None:
            raise InputError(f"{what} has an integral over {symbol}({min(numbers)}) without subdomain_data. {remedy}")
        if isinstance(tags, dolfinx.mesh.MeshTags):
            present = _present(tags, integrals[0].ufl_domain().ufl_cargo(), outer=kind == "exterior_facet")
            for number in sorted(numbers - present):
                listed = ", ".join(map(str, sorted(present)[:100])) or "none"
                raise InputError(
                    f"{what} has an integral over {symbol}({number}), which covers nothing. "
                    f"The numbers that {symbol} can cover: {listed}. {remedy}"
                )


def _present(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.cpp.mesh.Mesh_float64, *, outer: bool) -> set[int]:
    values = tags.values
    if outer:
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        values = values[np.isin(tags.indices, dolfinx.cpp.mesh.exterior_facet_indices(mesh.topology))]
    return set().union(*mesh.comm.allgather(set(np.unique(values).tolist())))
