"""A whole mesh as arrays on one rank: as a file lists it, and once it has been checked."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from sparsecontrol.mesh.cells import DIMENSIONS, Cell
from sparsecontrol.mesh.groups import Label


@dataclass
class Block:
    """Elements of one kind, of any dimension.

    Attributes:
        shape: A key of ``DIMENSIONS``.
        nodes: A row of point indices for each element, in the order of the file's format.
        groups: The rows that belong to each group.
        fields: A row of values for each element.
    """

    shape: str
    nodes: NDArray
    groups: dict[Label, NDArray] = field(default_factory=dict)
    fields: dict[str, NDArray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The topological dimension of the elements."""
        return DIMENSIONS[self.shape]


@dataclass
class RawMesh:
    """What a reader found in a file, faults included.

    Attributes:
        points: A row of up to three coordinates for each point.
        blocks: The elements.
        convention: Whose order the nodes of an element follow, ``"gmsh"`` or ``"vtk"``.
        fields: A row of values for each point.
        declared: The groups that the file names, by dimension, even if they are empty.
        node_sets: Sets of points that stand for the facets among them.
        structural: Whether elements of a lower dimension may be beams or shells, and so need not
            be sides of cells.
        notes: What was left out or changed, as sentences that follow the file's name.
    """

    points: NDArray
    blocks: list[Block]
    convention: str
    fields: dict[str, NDArray] = field(default_factory=dict)
    declared: dict[int, list[Label]] = field(default_factory=dict)
    node_sets: dict[Label, NDArray] = field(default_factory=dict)
    structural: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass
class MeshData:
    """A sound mesh of one kind of cell. The order of its cells does not depend on the ranks.

    Attributes:
        cell: The kind of cell.
        points: A row of coordinates for each node.
        cells: A row of nodes for each cell.
        regions: The cells of each group.
        boundaries: The facets of each group, as ``cell * facets per cell + local facet``, once
            for each cell that has the facet.
        node_fields: A row of values for each node.
        cell_fields: A row of values for each cell.
        height: The z of a flat mesh, whose points have two coordinates.
    """

    cell: Cell
    points: NDArray
    cells: NDArray
    regions: dict[Label, NDArray] = field(default_factory=dict)
    boundaries: dict[Label, NDArray] = field(default_factory=dict)
    node_fields: dict[str, NDArray] = field(default_factory=dict)
    cell_fields: dict[str, NDArray] = field(default_factory=dict)
    height: float = 0.0

    def ordered(self, convention: str) -> NDArray:
        """The cells with their nodes as ``"gmsh"`` or ``"vtk"`` lists them."""
        return self.cells[:, self.cell.order(convention).argsort()]
