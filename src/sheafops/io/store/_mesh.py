"""The stored form of a mesh."""

import numpy as np

from sheafops.geometry import Mesh
from sheafops.geometry.internal import copies_of, is_traced, restored_mesh, shifts_of
from sheafops.io.store._archive import Arrays, Record, damaged, field


def encode_mesh(mesh: Mesh, arrays: Arrays, path: str) -> Record:
    if is_traced(mesh):
        raise ValueError("its arrays are being traced; save it outside jit, grad and vmap")
    parts = {"points": mesh.points, "faces": mesh.faces, "weights": mesh.weights}
    parts |= {"copies": copies_of(mesh), "shifts": shifts_of(mesh)}
    saved = {k: None if v is None else arrays.put(f"{path}.{k}", v) for k, v in parts.items()}
    return {"kind": "mesh", "period": None if mesh.period is None else list(mesh.period)} | saved


def decode_mesh(record: Record, arrays: Arrays) -> Mesh:
    def has(key: str) -> bool:
        return field(record, key, dict, type(None)) is not None

    points, faces = arrays.reals(field(record, "points", dict)), arrays.integers(record, "faces", 2)
    weights, shifts = (arrays.reals(record[k]) if has(k) else None for k in ("weights", "shifts"))
    mesh = Mesh(points, faces, weights=weights, period=field(record, "period", list, type(None)))
    copies = arrays.integers(record, "copies") if has("copies") else None
    if copies is not None:
        labels = np.unique(copies)
        if len(copies) != len(mesh) or (labels != np.arange(len(labels))).any():
            raise damaged("the repeated vertices of the mesh are misnumbered")
    if shifts is not None and (shifts.shape != points.shape or not np.isfinite(shifts).all()):
        raise damaged("the smoothed positions of the mesh do not match its points")
    return restored_mesh(mesh, copies, shifts)
