"""What a user asked of the linear solvers, and how PETSc is told."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from sparsecontrol.errors import SparseControlError

KINDS = ("auto", "direct", "multigrid", "pcg", "gmres", "schwarz")
_STATE = "state_"
_serial = itertools.count()


@dataclass(frozen=True)
class LinearOptions:
    """A linear solver by name, and PETSc options that override its defaults.

    Options that start with ``state_`` are for the PDE, and the rest for the Newton system.
    """

    kind: str = "auto"
    petsc: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise SparseControlError(
                f"There is no linear solver {self.kind!r}. Choose from: {', '.join(KINDS)}."
            )

    @classmethod
    def read(cls, kind: str, petsc: Mapping[str, Any] | None) -> "LinearOptions":
        """The arguments ``linear_solver`` and ``petsc_options``, whose keys may start with -."""
        if petsc is not None and not isinstance(petsc, Mapping):
            raise SparseControlError(f"petsc_options must be a dictionary, not {petsc!r}.")
        return cls(kind, {str(key).lstrip("-"): value for key, value in (petsc or {}).items()})

    def for_state(self) -> "LinearOptions":
        """The options of the state and adjoint equations."""
        chosen = {k.removeprefix(_STATE): v for k, v in self.petsc.items() if k.startswith(_STATE)}
        return LinearOptions(self.kind, chosen)

    def for_newton(self) -> "LinearOptions":
        """The options of the Newton system."""
        chosen = {k: v for k, v in self.petsc.items() if not k.startswith(_STATE)}
        return LinearOptions(self.kind, chosen)


@contextmanager
def configured(solver: Any, options: Mapping[str, Any], subject: str) -> Iterator[None]:
    """Give a KSP or SNES ``options`` under a prefix of its own, for the length of the block.

    Nested solvers read theirs during set-up, so that belongs in the block.
    """
    if not solver.getOptionsPrefix():
        solver.setOptionsPrefix(f"sparsecontrol_{next(_serial)}_")
    database = PETSc.Options(solver.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    try:
        yield
    except PETSc.Error as error:
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
        cause = " ".join(line for line in lines if "() at " not in line)
        raise SparseControlError(
            f"PETSc could not set up the solver of {subject}: {cause or error}. "
            "Check petsc_options and linear_solver."
        ) from None
    finally:
        for key in options:
            database.delValue(key)


def reason_name(reasons: type, reason: int) -> str:
    """PETSc's name for why a solver stopped."""
    return next((k for k, v in vars(reasons).items() if v == reason and k.isupper()), str(reason))
