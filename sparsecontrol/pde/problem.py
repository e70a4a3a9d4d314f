"""What the problems on finite element functions share."""

from sparsecontrol.composite.problem import Composite, Problem
from sparsecontrol.linalg.space import Vec
from sparsecontrol.pde.components import count_patches
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.penalties.penalty import Penalties, as_list
from sparsecontrol.typing import Bounds


class FiniteElementProblem(Problem):
    """A problem whose vector x holds the free values of a Function, its ``variable``."""

    def __init__(self, variable: Unknown, penalty: Penalties, bounds: Bounds) -> None:
        as_list(penalty)
        self.variable, self.penalty, self.bounds = variable, penalty, bounds

    def set_iterate(self, x: Vec) -> None:
        self.variable.write(x)

    def count_components(self, solved: Composite) -> int:
        return count_patches(self.variable, solved)
