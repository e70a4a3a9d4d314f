"""``[constraints]`` with a field as the control."""

from mpi4py import MPI

import numpy as np
import pytest
from workbench import SMOOTH

from sparsecontrol import load_result

LIMITED = SMOOTH + "[constraints]\nmin_state = -0.15\nmax_state = 0.15\n"


def test_reference_values_and_where_the_limit_is_reached(bench):
    summary = bench.run(LIMITED + "max_total = 5")
    assert summary["objective"] == pytest.approx(3.025808414e-2, rel=1e-7)  # Clarabel
    assert [row["limit"] for row in summary["binding_limits"]] == ["min_state", "max_state"]
    assert summary["violation"] < 1e-8
    assert (summary["state_min"], summary["state_max"]) == pytest.approx((-0.15, 0.15))
    fields = load_result(bench.out, MPI.COMM_SELF).fields
    state = fields["state"]
    peaks = abs(state.x.array)[state.function_space.dofmap.list].max(axis=1)
    marked = fields["limit_reached"].x.array == 1
    assert 0 < marked.mean() < 0.5
    assert peaks[marked].min() > 0.15 - 1e-6 and peaks[~marked].max() < 0.15 - 1e-7


@pytest.mark.parametrize(
    ("key", "value", "eased"),
    [("max_total", 2, 1), ("max_state", 0.05, 1), ("min_state", -0.05, -1)],
)
def test_a_multiplier_is_the_slope_of_the_objective(bench, key, value, eased):
    study, step = SMOOTH.replace("32", "8") + f"constraints.{key} = ", 1e-3 * abs(value)
    tight, loose = (bench.run(study + str(value + eased * way * step)) for way in (-1, 1))
    slope = (tight["objective"] - loose["objective"]) / (2 * step)
    multipliers = [each["multipliers"][key] for each in (tight, loose)]
    assert np.mean(multipliers) == pytest.approx(slope, rel=1e-3)
    assert slope > 0
    reached = {"max_total": "total_strength", "max_state": "state_max", "min_state": "state_min"}
    assert loose[reached[key]] == pytest.approx(value + eased * step)


def test_a_path_keeps_the_limits_at_every_weight(bench):
    study = LIMITED.replace("32", "8").replace("0.15", "0.05") + "[path]\nsteps = 4"
    path = bench.run(study, command="path")
    assert path["state_max"] == pytest.approx(0.05)
    row = bench.table("path")[2]
    alone = bench.run(study.replace("1e-3", row["weight"]))
    assert float(row["tracking_error"]) == pytest.approx(alone["tracking_error"], rel=1e-5)


@pytest.mark.parallel
def test_limits_hold_at_every_step(bench):
    summary = bench.run(
        """
        mesh.unit_square = 2
        boundary = [{ on = "left", flux = 0 }]
        pde = { type = "heat", capacity = 2, end_time = 4, steps = 4 }
        target.value = 10
        control.l2 = 1e-6
        constraints = { max_total = 4, max_state = 5 }
        """
    )
    # The state climbs to 2, 4, 5 and 5.
    assert summary["tracking_error"] ** 2 == pytest.approx(64 + 36 + 25 + 25, rel=1e-4)
    assert (summary["total_strength"], summary["state_max"]) == pytest.approx((4, 5))


def test_limits_that_no_field_can_meet(bench):
    study = SMOOTH.replace("32", "8") + 'groups.core.region = "0.3 < x < 0.7 and 0.3 < y < 0.7"\n'
    assert bench.status(study + "constraints.min_state.core = 9") == 1
    assert "misses min_state" in bench.summary()["message"]
    assert bench.summary()["violation"] > 0.5
