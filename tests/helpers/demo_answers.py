"""What the demos must have found, as checks of the variables that they leave."""

import pytest
from cases import FLOWS, OPTIMA, WAVY, everywhere, integral, somewhere
from ufl import dx, inner

import sparsecontrol as sc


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
    "limited_heating": lambda d: (
        integral(d["u"] * dx) == pytest.approx(8) and everywhere(d["y"].x.array <= 0.9 + 1e-8)
    ),
    "elastic_beam": lambda d: 0 < d["result"].support_fraction < 0.6,
    "stokes": lambda d: (
        d["result"].support_fraction < 0.5 and relative_error(d["error"], d["y"]) < 0.6
    ),
    "place_heaters": lambda d: 0 < d["result"].floor < d["result"].tracking_error < 5,
    "moving_target": heaters_stay_in_place,
    "outliers": lambda d: relative_error(d["y"] - d["clean"], d["clean"]) < 0.02,
    "heating_zones": lambda d: (
        integral(d["u"] ** 2 * dx) > 0 and d["result"].support_fraction < 0.6
    ),
}


def check(name, demo):
    if name in CHECKS:
        assert demo["result"].converged and CHECKS[name](demo)
    assert all(each.converged for each in demo.values() if isinstance(each, sc.Result))
