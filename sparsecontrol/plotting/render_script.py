"""Render the panels of the job in the working folder with PyVista. See ``rendering.py``."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pyvista as pv
from numpy.typing import NDArray

_CELL_TYPES = {
    (1, 2): pv.CellType.LINE,
    (2, 3): pv.CellType.TRIANGLE,
    (2, 4): pv.CellType.QUAD,
    (3, 4): pv.CellType.TETRA,
    (3, 8): pv.CellType.HEXAHEDRON,
}
_GREY, _INK = "#c9ccd1", "#30343a"


def _grid(points: NDArray, dim: int, cells: NDArray) -> pv.UnstructuredGrid:
    return pv.UnstructuredGrid({_CELL_TYPES[dim, cells.shape[1]]: cells}, points)


def _skin(grid: pv.DataSet) -> pv.PolyData:
    return (
        grid.extract_geometry()
        if pv.version_info < (0, 47)
        else grid.extract_surface(algorithm=None)
    )


def _cut_open(grid: pv.UnstructuredGrid, at: NDArray) -> tuple[list, list]:
    """The surface without the quarter that faces the viewer, and the two slices that close it."""

    def clip(part: pv.PolyData, normal: str) -> pv.PolyData:
        return part.clip(normal, origin=at) if part.n_cells else part

    skin = _skin(grid)
    surface = [clip(skin, "x"), clip(clip(skin, "-x"), "-y")]
    return surface, [clip(grid.slice("x", origin=at), "y"), clip(grid.slice("y", origin=at), "-x")]


def _add_panel(plotter: pv.Plotter, job: dict[str, Any], panel: dict[str, Any], body: Any) -> None:
    grid = _grid(job["points"], panel["dim"], panel["pieces"])
    (grid.cell_data if panel["per_piece"] else grid.point_data)["values"] = panel["values"]
    colours = {"cmap": panel["colours"], "clim": panel["limits"], "show_scalar_bar": False}
    style = {"scalars": "values", "nan_color": _GREY, "line_width": 8, **colours}
    if job["flat"]:
        plotter.add_mesh(body.translate((0, 0, -0.01)), color="#e6e8eb", lighting=False)
        plotter.add_mesh(grid, lighting=False, **style)
        return

    style |= {"ambient": 0.65, "diffuse": 0.45}
    tails, vectors = panel["arrows"]
    partial = panel["dim"] < job["dim"] or len(panel["pieces"]) < len(job["cells"])
    if panel["dim"] < 3:
        plotter.add_mesh(grid, **style)
    elif panel["sparse"]:
        partial = True
        present = np.nan_to_num(panel["values"]) != 0
        support = present if panel["per_piece"] else present[panel["pieces"]].any(axis=1)
        if support.any():
            grid = grid.extract_cells(np.flatnonzero(support))
            plotter.add_mesh(grid, opacity=0.25, **style)
            places = grid.cell_centers().points if panel["per_piece"] else grid.points
            strong = np.nan_to_num(grid["values"]) != 0
            dots = pv.PolyData(places[strong])
            dots["values"] = grid["values"][strong]
            plotter.add_mesh(dots, render_points_as_spheres=True, point_size=16, **style)
    elif len(tails) or len(job["hatched"]):
        plotter.add_mesh(grid, opacity=0.5, **style)
    else:
        # A little off centre, as the centre often lies in a plane of the mesh.
        surface, slices = _cut_open(grid, np.array(grid.center) + 1e-4)
        for part in [*surface, *slices]:
            if part.n_cells:
                plotter.add_mesh(part, **style)
        for part in slices:
            _add_edges(plotter, part)
    if partial:
        # Drawn a little further back, so that a field on the surface is not covered by it.
        plotter.add_mesh(
            body.translate(-0.003 * job["axes"][2]), color=_GREY, opacity=0.15, ambient=0.2
        )
    if len(tails):
        cloud = pv.PolyData(tails)
        cloud["vectors"] = vectors
        shape = pv.Arrow(tip_length=0.35, tip_radius=0.14, shaft_radius=0.05)
        plotter.add_mesh(cloud.glyph(orient="vectors", scale="vectors", geom=shape), color=_INK)
    if len(job["hatched"]):
        marked = _skin(_grid(job["points"], job["dim"], job["cells"][job["hatched"]]))
        plotter.add_mesh(marked, color=_INK, style="wireframe", line_width=2)
    _add_edges(plotter, body, opacity=0.5)


def _add_edges(plotter: pv.Plotter, surface: pv.PolyData, opacity: float = 1.0) -> None:
    edges = surface.extract_feature_edges(40, manifold_edges=False)
    if edges.n_cells:
        plotter.add_mesh(edges, color=_INK, line_width=2, opacity=opacity, lighting=False)


def main() -> None:
    """Write ``<number>.npy`` with the pixels of each panel."""
    job = pickle.loads(Path("job").read_bytes())  # written a moment ago by the parent process
    # OpenGL works in single precision, so the window is moved to the origin and given height 1.
    left, right, bottom, top = job["window"]
    depth = np.mean(job["points"] @ job["axes"][2])
    centre = np.array([(left + right) / 2, (bottom + top) / 2, depth]) @ job["axes"]
    job["points"] = (job["points"] - centre) / (top - bottom)
    body = _skin(_grid(job["points"], job["dim"], job["cells"]))

    plotter = pv.Plotter(off_screen=True, window_size=job["size"])
    plotter.set_background("white")
    plotter.disable_anti_aliasing()  # slow in software, and the image is scaled down later
    for number, panel in job["panels"].items():
        panel["arrows"] = (panel["arrows"] - np.array([[centre], [0 * centre]])) / (top - bottom)
        plotter.clear_actors()
        _add_panel(plotter, job, panel, body)
        plotter.enable_parallel_projection()
        plotter.camera_position = [(1 + body.length) * job["axes"][2], (0, 0, 0), job["axes"][1]]
        plotter.camera.parallel_scale = 0.5
        plotter.reset_camera_clipping_range()
        plotter.render()
        image = np.asarray(plotter.screenshot(return_img=True))
        if not image.any():
            raise SystemExit("OpenGL drew nothing")
        np.save(f"{number}.npy", image)
    plotter.close()


if __name__ == "__main__":
    main()
