"""Each demo of a problem class runs as it stands, draws its picture and gives a sound answer."""

import runpy

from mpi4py import MPI

import pytest
from cases import FLOWS, OPTIMA, WAVY, everywhere, integral, somewhere
from launch import ROOT
from ufl import dx, inner


def relative_error(error, size):
    return (integral(inner(error, error) * dx) / integral(inner(size, size) * dx)) ** 0.5


def heaters_stay_in_place(demo):
    first, *rest = (u.x.array != 0 for u in demo["result"].controls)
    return somewhere(first) and all(everywhere(on == first) for on in rest)


CHECKS = {
    "poisson_control": lambda d: d["result"].objective == pytest.approx(OPTIMA[WAVY][64], rel=1e-9),
    "duct_flow": lambda d: d["result"].objective == pytest.approx(FLOWS[True, 0.15][64], rel=1e-8),
    "semilinear": lambda d: (
        d["taylor"].passed and relative_error(d["y"] - d["target"], d["y"]) < 0.3
    ),
    "boundary_control": lambda d: (
        d["result"].support_fraction < 0.3 and somewhere(d["u"].x.array == 30)
    ),
    "elastic_beam": lambda d: 0 < d["result"].support_fraction < 0.6,
    "stokes": lambda d: (
        d["result"].support_fraction < 0.5 and relative_error(d["error"], d["y"]) < 0.6
    ),
    "place_heaters": lambda d: d["seven"].errors[6] < d["result"].tracking_error < 5,
    "moving_target": heaters_stay_in_place,
    "outliers": lambda d: relative_error(d["y"] - d["clean"], d["clean"]) < 0.02,
    "heating_zones": lambda d: (
        integral(d["u"] ** 2 * dx) > 0 and d["result"].support_fraction < 0.6
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CHECKS)
def test_demo(name, shared_path, monkeypatch):
    if MPI.COMM_WORLD.size != 2:
        pytest.skip("Drawing is slow, so the demos run once, on two ranks.")
    monkeypatch.chdir(shared_path)
    demo = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
    assert demo["result"].converged and CHECKS[name](demo)
    assert (shared_path / "out" / f"{name}.png").stat().st_size > 10_000
