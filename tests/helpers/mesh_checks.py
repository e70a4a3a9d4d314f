"""Read meshes with their notes, and tell where their groups lie."""

import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from launch import ROOT

from sparsecontrol import read_mesh

COMM = MPI.COMM_WORLD
SAMPLES = ROOT / "tests" / "mesh" / "samples"


def noted(path, **options):
    """The domain, and its notes as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        domain = read_mesh(path, **options)
    return domain, "\n".join(str(warning.message) for warning in caught)


def middles(domain, boundary=None):
    """The midpoints of a boundary's facets, or of all exterior ones, sorted and on every rank."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim - 1
    facets = domain.facets(boundary)
    points = dmesh.compute_midpoints(mesh, dim, facets)[:, : mesh.geometry.dim]
    mine = [tuple(point) for point in points.round(9).tolist()]
    return sorted(set().union(*COMM.allgather(mine)))


def box(domain):
    """The least and the greatest coordinates."""
    x = np.concatenate(COMM.allgather(domain.mesh.geometry.x))[:, : domain.mesh.geometry.dim]
    return [x.min(axis=0).round(9).tolist(), x.max(axis=0).round(9).tolist()]
