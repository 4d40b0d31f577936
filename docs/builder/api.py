"""The body of the API page: every public name, grouped by the layer that defines it."""

import inspect

import inversion
from inversion import extend
from inversion.io.meshes.domain import Domain
from inversion.posterior.base import Posterior
from inversion.posterior.laplace import Laplace
from inversion.posterior.samples import Samples
from inversion.workflow.derivatives import DerivativeCheck
from inversion.workflow.storage import SavedResult

PARTS = {
    "Solving": ("problem", "workflow", "posterior"),
    "Inputs": ("io", "core"),
    "Models": ("forward", "physics"),
    "Priors": ("priors",),
    "Solvers": ("solvers",),
    "Errors": ("errors",),
}
FIRST = ["solve", "Result", "SteadyPDE", "TransientPDE", "ComplexPDE", "Points", "Functionals", "Region"]
RETURNED = [Domain, SavedResult, DerivativeCheck, Posterior, Laplace, Samples]


def parts():
    """Return the objects under each heading, by their dotted names."""
    public = {f"inversion.{name}": getattr(inversion, name) for name in [*FIRST, *inversion.__all__]}
    found = {
        heading: {name: thing for layer in layers for name, thing in public.items() if layer_of(thing) == layer}
        for heading, layers in PARTS.items()
    }
    found["What functions return"] = {f"{kind.__module__}.{kind.__name__}": kind for kind in RETURNED}
    found["inversion.extend"] = {f"inversion.extend.{name}": getattr(extend, name) for name in extend.__all__}
    return found


def layer_of(thing):
    return thing.__module__.split(".")[1]


def directive(name, thing):
    if inspect.isclass(thing):
        is_listed = any(thing.__base__ in things.values() for things in parts().values())
        bases = "\n   :show-inheritance:" * is_listed
        return f".. autoclass:: {name}\n   :members:{bases}"
    if inspect.isfunction(thing):
        return f".. autofunction:: {name}"
    return f".. py:data:: {name}"


def body():
    return "".join(
        f"\n## {heading}\n\n```{{eval-rst}}\n" + "\n\n".join(map(directive, things, things.values())) + "\n```\n"
        for heading, things in parts().items()
    )
