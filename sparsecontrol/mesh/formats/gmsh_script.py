"""Convert the mesh named on the command line to ``converted.msh``. See ``converted.py``."""

import sys


def main(path: str) -> None:
    """Keep every element, group and field."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise SystemExit(
            f"it cannot be loaded ({error}). Install the gmsh package and, on Debian, libglu1-mesa "
            "libxcursor1 libxft2 libxinerama1 libgomp1; or give a .msh file, which needs none."
        ) from None
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        gmsh.merge(path)
    except Exception as error:
        raise SystemExit(f"it is truncated or damaged ({error}).") from None
    if not gmsh.model.getPhysicalGroups():  # Nastran's property numbers arrive as entities
        for dim, number in gmsh.model.getEntities():
            if number > 0:
                gmsh.model.addPhysicalGroup(dim, [number], number)
    for option in ("Mesh.SaveAll", "Mesh.Binary"):
        gmsh.option.setNumber(option, 1)
    gmsh.write("converted.msh")
    gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
    for view in gmsh.view.getTags():
        gmsh.view.write(view, "converted.msh", append=True)


if __name__ == "__main__":
    main(sys.argv[1])
