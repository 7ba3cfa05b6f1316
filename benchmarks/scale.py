"""Control problems in many variables and on fine meshes. Needs 12 GB."""

import tempfile
from pathlib import Path

import meshio
import numpy as np
from common import ROOT, print_table
from control_runs import run

import ocp


def convection(terms, cells=32, **options):
    settings = {"objective.risk_aversion": 1, "random.eta.terms": terms, "mesh.cells": [cells, cells]}
    return run("random_convection", settings, **options)


def room(cells, disordered=False, **options):
    """From a mesh file. A `disordered` one has moved nodes, and cells in random order."""
    mesh, rng = ocp.box([[0, 1]] * 3, [cells] * 3), np.random.default_rng(0)
    points, tetrahedra = mesh.p.T.copy(), mesh.t.T
    if disordered:
        points += (points % 1 > 0) * rng.uniform(-0.2, 0.2, points.shape) / cells
        order = rng.permutation(len(points))
        points, tetrahedra = points[order], rng.permutation(np.argsort(order)[tetrahedra])
    text = (ROOT / "examples" / "room_3d.toml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        meshio.write_points_cells(Path(folder, "room.vtu"), points, [("tetra", tetrahedra)])
        Path(folder, "room.toml").write_text('[mesh]\nfile = "room.vtu"\n' + text[text.index("[constants]") :])
        return run(Path(folder, "room"), {}, **options)


def row(name, summary):
    sizes = f"{summary['unknowns']:.2e}", summary["rank"], summary["iterations"]
    return [
        name,
        *sizes,
        summary["seconds"],
        summary["gigabytes"],
        f"{summary['cost']:.7g}",
        f"{summary['variance']:.7g}",
    ]


def main():
    room(12)  # numba compiles its loops at first use
    cases = {f"room, {n}³": (room, n) for n in (14, 16, 32)}
    cases |= {f"room, {n}³, disordered": (room, n, True) for n in (16, 32)}
    cases |= {f"convection, 20 terms, {n}²": (convection, 20, n) for n in (32, 64, 128, 256)}
    cases |= {f"convection, {n} terms, 32²": (convection, n) for n in (50, 100)}
    rows = [row(name, solve(*arguments)) for name, (solve, *arguments) in cases.items()]
    rows += [row(f"convection, {n} terms, amen", convection(n, method="amen")) for n in (20, 50)]
    print_table("rtol 1e-4", ["problem", "unknowns", "rank", "steps", "s", "GB", "cost", "variance"], rows)


if __name__ == "__main__":
    main()
