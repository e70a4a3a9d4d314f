"""The weight of a study's penalty, where it is given relative to the critical one."""

from sparsecontrol.errors import SparseControlError
from sparsecontrol.studies.model import Model


def settle_weight(model: Model) -> dict[str, float]:
    """Give the problem its penalty, and return the weights to report."""
    for table in model.study.penalties:
        if table.weight_key != "weight":
            raise SparseControlError(f"{table.key} weight: it is missing. Add it.")
    return {}
