"""The methods by name, and which of them suit a problem."""

from sparsecontrol.composite.problem import Composite
from sparsecontrol.errors import SparseControlError
from sparsecontrol.solvers.augmented_lagrangian import AugmentedLagrangian
from sparsecontrol.solvers.auto import Auto
from sparsecontrol.solvers.first_order.proximal_gradient import FISTA, ISTA
from sparsecontrol.solvers.first_order.subgradient import AcceleratedSubgradient, Subgradient
from sparsecontrol.solvers.gsom.algorithm import GSOM
from sparsecontrol.solvers.interior_point.algorithm import InteriorPoint
from sparsecontrol.solvers.method import Method
from sparsecontrol.solvers.oesom.algorithm import OESOM, InexactOESOM, ReducedOESOM
from sparsecontrol.solvers.rrn.algorithm import IRLS, RRN
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Auto,
        SemismoothNewton,
        InteriorPoint,
        AugmentedLagrangian,
        OESOM,
        ReducedOESOM,
        InexactOESOM,
        GSOM,
        Subgradient,
        AcceleratedSubgradient,
        ISTA,
        FISTA,
        RRN,
        IRLS,
    )
}


def lookup(method: str | Method) -> Method:
    """The method that a user named or passed."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]()
    raise SparseControlError(f"There is no method {method!r}. Choose from: {', '.join(METHODS)}.")


def _obstacle(method: Method, problem: Composite) -> str | None:
    if problem.limits and not method.takes_limits:
        return "takes no state_bounds and no constraints"
    return method._obstacle(problem)


def check_pairing(method: Method, problem: Composite) -> None:
    """Refuse a method that cannot solve ``problem``, and name those that can."""
    if obstacle := _obstacle(method, problem):
        able = [name for name, other in METHODS.items() if not _obstacle(other(), problem)]
        remedy = f"These methods solve this problem: {', '.join(able)}." if able else ""
        raise SparseControlError(f"Method {method.name!r} {obstacle}. {remedy}".strip())
