"""One versioned .npz format for vectors and operators, without pickle. It is described in docs/formats.md."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import FileFormatError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, adopt_terms, cores_of, terms_of
from lowrank.operators.block import BlockOperator
from lowrank.operators.convert import Matrix
from lowrank.operators.cores import DenseCore, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.operators.train import TTOperator
from lowrank.runtime.files import staged_file

_FORMAT, _VERSION = "lowrank", 1


def save(path: str | os.PathLike, x: object) -> None:
    """Write `x` to exactly `path`: a vector, an operator, or lists and dicts of those, arrays, numbers and strings.

    The file is written under another name and then renamed, so an interruption leaves an earlier file whole.
    """
    encoder = _Encoder()
    header = json.dumps({"format": _FORMAT, "version": _VERSION, "content": encoder.encode(x)})
    if not (folder := Path(os.path.realpath(path)).parent).is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {folder} does not exist")
    with staged_file(path) as scratch, open(scratch, "xb") as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **encoder.arrays)


def load(path: str | os.PathLike) -> Any:
    """What `save` wrote to `path`. A damaged, foreign or newer file raises `FileFormatError`."""
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise FileFormatError(f"{path} is not a lowrank file: it is no .npz archive")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if member := archive.zip.testzip():  # NumPy stops short of a member's end, where its sum is checked
                    raise zipfile.BadZipFile(f"the checksum of {member} is wrong")
                header = _header(archive)
                if header and header["version"] <= _VERSION:
                    return _Decoder(archive).decode(header["content"])
        except _DAMAGE as error:
            raise FileFormatError(f"{path} is truncated or damaged ({type(error).__name__}: {error})") from error
    if header is None:
        raise FileFormatError(f"{path} is not a lowrank file: it is an .npz archive without our header")
    raise FileFormatError(f"{path} has format version {header['version']}, newer than {_VERSION}: upgrade lowrank-ocp")


_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError, RuntimeError)


def _header(archive: Any) -> dict[str, Any] | None:
    try:
        header = json.loads(archive["header"].tobytes())
    except (KeyError, ValueError):
        return None
    return header if isinstance(header, dict) and header.get("format") == _FORMAT else None


class _Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self._names: dict[int, str] = {}

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.hasobject:
            raise InputTypeError("cannot save an array of Python objects")
        checks.require_unmasked(array, "an array to save")
        name = self._names.setdefault(id(array), f"a{len(self._names)}")
        self.arrays[name] = array
        return {"type": "array", "name": name}

    def _node(self, kind: str, **fields: Any) -> dict[str, Any]:
        return {"type": kind} | {name: self.encode(value) for name, value in fields.items()}

    def encode(self, x: Any) -> Any:
        match x.item() if isinstance(x, np.generic) else x:
            case None | bool() | int() | float() | str() as plain:
                return plain
            case complex() as number:
                return self._node("complex", real=number.real, imag=number.imag)
            case np.ndarray():
                return self._array(x)
            case list() | tuple():
                return [self.encode(item) for item in x]
            case dict() if all(isinstance(key, str) for key in x):
                return self._node("dict", items=list(x.items()))
            case LowRankMatrix():
                return self._node("LowRankMatrix", left=x.left, right=x.right)
            case TensorTrain():
                return self._node("TensorTrain", cores=x.cores)
            case BlockVector() | BlockOperator():
                return self._node("BlockVector" if isinstance(x, BlockVector) else "BlockOperator", blocks=x.blocks)
            case KroneckerOperator():
                return self._node("Matrix" if isinstance(x, Matrix) else "KroneckerOperator", terms=terms_of(x))
            case TTOperator():
                return self._node("TTOperator", cores=cores_of(x))
            case DenseCore():
                return self._array(x.to_dense())
            case SplitCore():
                return self._node("split core", factors=x.factors, coefficients=x.coefficients)
            case Factor():
                return self.encode(x.matrix)
            case _ if sp.issparse(x) and x.ndim == 2:
                x = x if x.format == "csc" else x.tocsr()
                return self._node(x.format, shape=x.shape, data=x.data, indices=x.indices, indptr=x.indptr)
        raise InputTypeError(
            f"cannot save {type(x).__name__}: only vectors, operators with dense or sparse entries, and lists and "
            "dicts with string keys can be stored; rebuild preconditioners and LinearOperators after loading"
        )


class _Decoder:
    def __init__(self, archive: Any) -> None:
        self._archive = archive
        self._arrays: dict[str, np.ndarray] = {}
        self._factors: dict[str, Factor] = {}

    def _factor(self, node: Any) -> Factor:
        if (key := json.dumps(node)) not in self._factors:
            self._factors[key] = Factor.of(self.decode(node), "a stored factor")
        return self._factors[key]

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "array":
                if node["name"] not in self._arrays:
                    self._arrays[node["name"]] = self._archive[node["name"]]
                return self._arrays[node["name"]]
            case "complex":
                return complex(node["real"], node["imag"])
            case "dict":
                return dict(self.decode(node["items"]))
            case "csr" | "csc" as layout:
                parts = tuple(self.decode(node[name]) for name in ("data", "indices", "indptr"))
                matrix = (sp.csr_array if layout == "csr" else sp.csc_array)(parts, tuple(node["shape"]))
                matrix.check_format()  # compiled loops trust the indices
                return matrix
            case "LowRankMatrix":
                return LowRankMatrix(self.decode(node["left"]), self.decode(node["right"]))
            case "TensorTrain":
                return TensorTrain(self.decode(node["cores"]))
            case "BlockVector" | "BlockOperator" as kind:
                return (BlockVector if kind == "BlockVector" else BlockOperator)(self.decode(node["blocks"]))
            case "KroneckerOperator" | "Matrix" as kind:
                terms = [Term(self.decode(w), tuple(map(self._factor, factors))) for w, factors in node["terms"]]
                KroneckerOperator([term.factors for term in terms])  # checks the shapes
                return adopt_terms(terms, Matrix if kind == "Matrix" else KroneckerOperator)
            case "split core":
                return SplitCore(list(map(self._factor, node["factors"])), self.decode(node["coefficients"]))
            case "TTOperator":
                cores = [DenseCore(c) if isinstance(c, np.ndarray) else c for c in self.decode(node["cores"])]
                checks.require_chain([core.shape for core in cores])
                return adopt_cores(cores)
        raise FileFormatError(f"unknown type {node['type']!r}")
