"""Form compilation whose failures reach every rank with their cause."""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.algorithms.check_arities import ArityMismatch

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import on_root

_SPARE_CACHES = 3


def _build(source: Any, subject: str) -> dict[str, Any]:
    """Compile into a cache, and return the JIT options under which it is found.

    A run that is killed while compiling leaves an entry that later runs wait for in vain. They
    then use a spare cache beside it.
    """
    cache = Path(jit.get_options()["cache_dir"])
    for folder in [cache] + [cache / f"spare-{k}" for k in range(_SPARE_CACHES)]:
        options = {"cache_dir": folder}
        try:
            jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, dict(options))
            return options
        except TimeoutError as error:
            warnings.warn(f"{error} Going on with a spare cache.", stacklevel=1)
        except (Exception, ArityMismatch) as error:
            raise SparseControlError(
                f"Could not compile {subject}: {type(error).__name__}: {error}"
            ) from None
    raise SparseControlError(f"Could not compile {subject}. Remove the folder {cache}.")


def compile_form(form: ufl.Form, subject: str) -> fem.Form:
    """``fem.form``, collectively."""
    comm = form.ufl_domain().ufl_cargo().comm
    form = with_tags(form, tags_of([form]))
    return fem.form(form, jit_options=on_root(comm, lambda: _build(form, subject)))


def compile_expression(source: Any, points: Any, comm: MPI.Comm, subject: str) -> fem.Expression:
    """``fem.Expression``, collectively."""
    options = on_root(comm, lambda: _build((source, points), subject))
    return fem.Expression(source, points, comm=comm, jit_options=options)


def tags_of(forms: list[ufl.Form]) -> dict[str, Any]:
    """The mesh tags that the measures of these forms carry, by integral type."""
    tags: dict[str, Any] = {}
    for integral in (integral for form in forms for integral in form.integrals()):
        data = integral.subdomain_data()
        if data is not None and tags.setdefault(integral.integral_type(), data) is not data:
            raise SparseControlError(
                f"Two {integral.integral_type()} measures carry different subdomain_data. "
                "DOLFINx needs the same mesh tags in all of them."
            )
    return tags


def with_tags(form: ufl.Form, tags: dict[str, Any]) -> ufl.Form:
    """The form with ``tags`` on every integral, whose numbers are checked against them.

    DOLFINx reads the tags of the first integral alone, and integrates over nothing where a
    number is unknown.
    """
    integrals = []
    for integral in form.integrals():
        data = integral.subdomain_data()
        data = tags.get(integral.integral_type()) if data is None else data
        asked = {n for n in np.atleast_1d(integral.subdomain_id()).tolist() if isinstance(n, int)}
        if asked and (
            missing := asked - (known := _numbers(data, integral.ufl_domain().ufl_cargo().comm))
        ):
            raise SparseControlError(
                f"A {integral.integral_type()} measure asks for the tag {min(missing)}, but "
                + (f"the mesh has only {sorted(known)}." if known else "has no subdomain_data.")
            )
        integrals.append(integral.reconstruct(subdomain_data=data))
    return ufl.Form(integrals)


def _numbers(data: Any, comm: MPI.Comm) -> set[int]:
    if data is None:
        return set()
    local = [n for n, _ in data] if isinstance(data, list) else np.unique(data.values).tolist()
    return set().union(*comm.allgather(local))
