"""Convert the grid named on the command line to ``converted.npz``. See ``external.py``."""

import re
import sys

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkStaticCleanUnstructuredGrid
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader


def main(path: str) -> None:
    """Keep the points, the cells and every numeric array."""
    log = vtkStringOutputWindow()  # VTK does not raise: it logs, and returns what it has
    vtkOutputWindow.SetInstance(log)
    with open(path, "rb") as stream:
        kind = re.search(rb'(?im)^DATASET +(\w+)\s|<VTKFile[^>]* type="(\w+)"', stream.read(4096))
    if kind and b"unstructured" not in (name := kind[1] or kind[2]).lower():
        raise SystemExit(
            f"it is VTK data of the type {name.decode()}, which is not supported. In ParaView, "
            "apply Append Datasets and save it as .vtu."
        )
    legacy = path.lower().endswith(".vtk")
    if legacy:
        reader = vtkUnstructuredGridReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
    elif path.lower().endswith(".pvtu"):
        reader = vtkXMLPUnstructuredGridReader()
    else:
        reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(path)
    reader.Update()
    grid = reader.GetOutput()
    if log.GetOutput().strip() or not grid.GetNumberOfCells():
        lines = log.GetOutput().strip().splitlines()
        if not lines and kind:
            raise SystemExit("it is a grid with no cells, or is truncated before them.")
        cause = lines[1].split("): ")[-1] if len(lines) > 1 else "it has no header"
        raise SystemExit(f"it is truncated or damaged: {cause}")
    if (
        not legacy and reader.GetNumberOfPieces() > 1
    ):  # each piece has its own copy of shared points
        merge = vtkStaticCleanUnstructuredGrid()
        merge.SetInputData(grid)
        merge.SetTolerance(1e-12)
        merge.Update()
        grid = merge.GetOutput()

    arrays = {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "nodes": vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
        "offsets": vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        "types": np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), int),
    }
    for prefix, data in (("point", grid.GetPointData()), ("cell", grid.GetCellData())):
        for array in map(data.GetArray, range(data.GetNumberOfArrays())):
            if array is not None and not array.GetName().startswith(("vtk", "gmsh:dim_tags")):
                values = vtk_to_numpy(array)
                arrays[f"{prefix}:{array.GetName()}"] = values.reshape(len(values), -1)
    np.savez("converted.npz", **arrays)


if __name__ == "__main__":
    main(sys.argv[1])
