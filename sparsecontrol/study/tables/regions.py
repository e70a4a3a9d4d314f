"""Where a control acts or a target is tracked: in cells, or on a boundary."""

from dataclasses import dataclass
from typing import Any

import ufl

from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.mesh_context import Indices, MeshContext
from sparsecontrol.study.syntax.section import Names, Section, blame


@dataclass(frozen=True)
class RegionSpec:
    """The ``region`` or the ``boundary`` key of a table. With neither, ``names`` is None."""

    key: str
    names: Names | None
    on_boundary: bool = False

    @classmethod
    def read(cls, section: Section) -> "RegionSpec":
        """The region that a table names."""
        key = section.one_of("region", "boundary", required=False)
        return cls(section.place(key), section.names(key) if key else None, key == "boundary")

    def measure(self, context: MeshContext) -> Any:
        """The UFL measure that integrates over it."""
        if self.names is None:
            return ufl.dx(domain=context.mesh)
        domain = context.domain
        boundaries = set(domain.boundaries) - set(domain.regions)
        with blame(self.key):
            if not self.on_boundary and (found := boundaries.intersection(self.names)):
                raise SparseControlError(
                    f"{min(found)!r} is a boundary. Write boundary = ... in place of region."
                )
            return (domain.ds if self.on_boundary else domain.dx)(self.names)

    def nodes(self, context: MeshContext, space: Any) -> Indices:
        """The nodes of a space that lie in it."""
        dim = context.tdim - self.on_boundary
        with blame(self.key):
            return context.nodes(space, dim, context.entities(dim, self.names))
