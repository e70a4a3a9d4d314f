"""Groups from the arrays of integers that VTK and XDMF files hold for their cells."""

import re

import numpy as np

from sparsecontrol.mesh.data import Block
from sparsecontrol.mesh.groups import Label

_BOOKKEEPING = re.compile(r"vtk.*|gmsh:(geometrical|dim_tags)|.*(global|original).*ids?", re.I)
_TAG_LIKE = re.compile(r"physical|entityid|tags?\b|marker|material_?id|region|domain", re.I)
_MOST_TAGS = 1000  # an array with more values numbers the cells


def groups_from_fields(blocks: list[Block]) -> None:
    """Make a group of the elements that have each value of each array of tags.

    In each dimension the groups of the likeliest array go by number alone, and those of the
    others as ``array:number``. Gmsh's zero means no group, and so does -1 unless other values are
    negative too, as are those that come from Salome.
    """
    for block in blocks:
        block.fields = {k: v for k, v in block.fields.items() if not _BOOKKEEPING.fullmatch(k)}
    for dim in range(4):
        alike = [block for block in blocks if block.dim == dim and len(block.nodes)]
        arrays, none = {}, {}
        for name in dict.fromkeys(name for block in alike for name in block.fields):
            values = np.concatenate([block.fields[name] for block in alike if name in block.fields])
            whole = values.dtype.kind in "iu" or (_TAG_LIKE.search(name) and not np.any(values % 1))
            if whole and values.shape[1] == 1 and len(np.unique(values)) <= _MOST_TAGS:
                arrays[name] = bool(_TAG_LIKE.search(name))
                none[name] = [-1] if values.min() == -1 else []
                none[name] += [0] if name == "gmsh:physical" else []
        for rank, name in enumerate(sorted(arrays, key=lambda name: not arrays[name])):
            for block in (block for block in alike if name in block.fields):
                tags = block.fields[name][:, 0].astype(np.int64)
                for tag in np.setdiff1d(tags, none[name]).tolist():
                    label = Label(f"{name}:{tag}") if rank else Label.of(tag)
                    block.groups[label] = np.flatnonzero(tags == tag)
