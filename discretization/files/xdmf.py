"""XDMF files with several grids, as FEniCS writes its tags and functions. meshio reads one grid."""

import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from discretization.files.contents import Contents, joined
from discretization.files.through_meshio import contents_of, with_remarks_as_warnings

# XDMF stores a symmetric tensor by rows, and VTK has the diagonal first.
_AS_IN_VTK = [0, 3, 5, 1, 4, 2]
_PARTS = ("Topology", "Geometry")


def _grids(element: ElementTree.Element) -> list[ElementTree.Element]:
    """Of a series in time, the last."""
    grids = element.findall("Grid")
    if element.get("CollectionType", "").lower() == "temporal":
        grids = grids[-1:]
    return [leaf for grid in grids for leaf in (_grids(grid) if grid.find("Grid") is not None else [grid])]


def _completed(grid: ElementTree.Element, root: ElementTree.Element) -> ElementTree.Element:
    """A file of this grid alone, with the topology and the geometry that it borrows."""
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    lenders = [each for each in root.iter("Grid") if each.get("Name") in re.findall(r"@Name=['\"](.*?)['\"]", pointers)]
    alone = ElementTree.Element("Grid")
    for part in _PARTS:
        alone.append(next(found for lender in (grid, *lenders, root) for found in lender.iter(part)))
    spellings = {name.lower(): name for name in meshio.xdmf.common.xdmf_to_meshio_type}
    for key in {"Type", "TopologyType"} & alone[0].attrib.keys():
        alone[0].set(key, spellings.get(alone[0].attrib[key].lower(), alone[0].attrib[key]))
    if not {"Type", "GeometryType"} & alone[1].attrib.keys():
        alone[1].set("GeometryType", "XYZ")
    alone.extend(each for each in grid.findall("Attribute") if each.get("Center", "Node") in ("Node", "Cell"))
    alone.extend(each for each in grid.findall("Information") if (each.text or "").lstrip().startswith("<"))
    for attribute in alone.findall("Attribute"):
        attribute.attrib.setdefault("Center", "Node")
    for item in alone.iter("DataItem"):
        if item.get("Format") == "XML" and item.get("DataType", item.get("NumberType", "Float")) == "Float":
            item.set("Precision", "8")  # text has the digits that it has
    whole = ElementTree.Element("Xdmf")
    ElementTree.SubElement(whole, "Domain").append(alone)
    return whole


def read(path: Path, with_arrays: bool) -> Contents:
    root = ElementTree.parse(path).getroot()
    reader = meshio.xdmf.main.XdmfReader(path)
    parts: list[Contents] = []
    for grid in (grid for domain in root.findall("Domain") for grid in _grids(domain)):
        new = contents_of(with_remarks_as_warnings(partial(reader.read_xdmf3, _completed(grid, root)), path))
        for array in grid.findall("Attribute[@AttributeType='Tensor6']"):
            name = array.attrib["Name"]
            if name in new.point_data:
                new.point_data[name] = new.point_data[name][:, _AS_IN_VTK]
            elif name in new.cell_data:
                new.cell_data[name] = [values[:, _AS_IN_VTK] for values in new.cell_data[name]]
        old = next((part for part in parts if np.array_equal(part.points, new.points)), None)
        if old is None:
            parts.append(new)
            continue
        old.groups += new.groups
        old.point_data |= new.point_data
        if not all(np.array_equal(a.nodes, b.nodes) for a, b in zip(old.blocks, new.blocks)):
            old.cell_data = {name: each + [None] * len(new.blocks) for name, each in old.cell_data.items()}
            new.cell_data = {name: [None] * len(old.blocks) + each for name, each in new.cell_data.items()}
            old.blocks += new.blocks
        old.cell_data |= {name: each + [None] * (len(old.blocks) - len(each)) for name, each in new.cell_data.items()}
    return joined(parts)
