"""The weight of a study's penalty, where it is given relative to the critical one."""

from sparsecontrol.continuation.critical_weight import critical_weight, with_weight
from sparsecontrol.study.model import Model
from sparsecontrol.study.syntax.section import blame


def settle_weight(model: Model) -> dict[str, float]:
    """Give the problem its penalty, and return the weights to report."""
    if not model.study.penalties:
        return {}
    table, problem = model.study.penalties[0], model.problem
    weight = table.penalty.weight
    if table.weight_key == "weight":
        return {"weight": weight}
    with blame(f"{table.key} relative_weight"):
        critical = critical_weight(problem, **model.study.solver)
    problem.penalty = with_weight(table.penalty, weight * critical)
    return {"weight": weight * critical, "critical_weight": critical}
