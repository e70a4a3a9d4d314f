"""Whether a few huge eigenvalues, as of a nearly insulated body, hide the rest of a Hessian."""

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Space

# The low-rank model cannot learn the rest if so few eigenvalues leave less than this share.
_FEW, _HIDDEN = 7, 1e-9


class SpectralGap:
    """Compares one product in a random direction with the leading part of the low-rank model."""

    def __init__(self, hessian: Hessian, space: Space) -> None:
        self._model, self._energy = hessian.low_rank, 0.0
        self._probe = space.vector(
            np.random.default_rng(space.comm.rank).normal(size=len(space.weights))
        )
        if hessian.low_rank and hessian.blocks and hessian.has_cheap_kkt:
            seen = global_sum(space.comm, hessian.blocks.state_state.getDiagonal().array_r != 0)
            if min(seen, space.size) > _FEW:  # Otherwise there is no rest.
                image = hessian.rest(self._probe, hessian.apply(self._probe))
                self._energy = image.dot(self._probe)

    def is_wide(self) -> bool:
        """Whether that shows by now."""
        if not (self._model and self._energy > 0):
            return False
        image = self._probe.copy()
        image.array[:] = self._model.dominant(_FEW)[0].apply(self._probe.array_r)
        return bool(abs(self._energy - image.dot(self._probe)) < _HIDDEN * self._energy)
