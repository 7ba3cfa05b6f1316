"""One versioned .npz format for vectors, operators and functions, without pickle. See docs/formats.md."""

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
from lowrank.functions.basis import Basis
from lowrank.functions.function import TensorFunction
from lowrank.functions.inputs import as_input, parameters_of, scipy_law, scipy_name
from lowrank.internal import adopt_cores, adopt_terms, cores_of, terms_of
from lowrank.operators.block import BlockOperator
from lowrank.operators.convert import Matrix
from lowrank.operators.cores import DenseCore, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.operators.train import TTOperator
from lowrank.runtime.files import staged_file

_FORMAT = "lowrank"
# The newest that we read. A file gets the oldest version that can hold it, for the sake of earlier releases.
_VERSION = 2
_ZIP_SIGNATURE = b"PK\x03\x04"
# What zipfile, NumPy, SciPy and our own constructors raise when they read a damaged archive.
_SIGNS_OF_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError, RuntimeError)


def save(path: str | os.PathLike, x: object) -> None:
    """Write vectors, operators and functions to a file.

    Parameters
    ----------
    path : str or path-like
        Exactly the file to write: no suffix is added. Its folder must exist.
    x : object
        A vector, operator or ``TensorFunction`` of this package, an array, a sparse matrix, a number, a string or None;
        or lists, tuples and dicts with string keys of those, nested to any depth.

    Raises
    ------
    InputTypeError
        If a part cannot be stored, such as a preconditioner, a ``LinearOperator`` or a law that is not SciPy's.
    InputError
        If an array has masked entries.
    OSError
        If the file cannot be written.

    Notes
    -----
    The file is a versioned ``.npz`` archive without pickles, which later releases can read. It is written under another
    name and then renamed, so an interruption leaves an earlier file whole.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import lowrank as lr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.npz")
    ...     lr.save(path, {"x": lr.LowRankMatrix([1, 2], [3, 4]), "steps": 7})
    ...     stored = lr.load(path)
    >>> stored["x"].shape, stored["steps"]
    ((2, 2), 7)
    """
    encoder = _Encoder()
    content = encoder.encode(x)
    header = json.dumps({"format": _FORMAT, "version": encoder.version, "content": content})
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {folder} does not exist")
    with staged_file(path) as scratch, open(scratch, "xb") as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **encoder.arrays)


def load(path: str | os.PathLike) -> Any:
    """Read a file that ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    object
        What was saved. Tuples come back as lists, and sparse matrices as CSR or CSC arrays.

    Raises
    ------
    FileFormatError
        If the file is damaged, was not written by ``save``, or comes from a newer release.
    OSError
        If it cannot be opened.

    Notes
    -----
    Nothing is unpickled, so a file cannot run code. The checksum of every array is verified.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import lowrank as lr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "operator.npz")
    ...     lr.save(path, lr.qtt.laplacian(4))
    ...     lr.load(path).shape
    (16, 16)
    """
    with open(path, "rb") as file:
        # A file that ends within the signature is truncated, not foreign.
        if not _ZIP_SIGNATURE.startswith(file.read(len(_ZIP_SIGNATURE))):
            raise FileFormatError(f"{path} is not a lowrank file: it is no .npz archive")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                _verify_checksums(archive)
                header = _header(archive)
                if header is not None and header["version"] <= _VERSION:
                    return _Decoder(archive).decode(header["content"])
        except _SIGNS_OF_DAMAGE as error:
            raise FileFormatError(f"{path} is truncated or damaged ({type(error).__name__}: {error})") from error
    if header is None:
        raise FileFormatError(f"{path} is not a lowrank file: it is an .npz archive without our header")
    raise FileFormatError(f"{path} has format version {header['version']}, newer than {_VERSION}: upgrade lowrank-ocp")


def _verify_checksums(archive: Any) -> None:
    """zipfile checks a member when it reaches its end, and NumPy may stop reading before that."""
    damaged_member = archive.zip.testzip()
    if damaged_member is not None:
        raise zipfile.BadZipFile(f"the checksum of {damaged_member} is wrong")


def _header(archive: Any) -> dict[str, Any] | None:
    """The parsed header, or None if the archive is not one of ours."""
    try:
        header = json.loads(archive["header"].tobytes())
    except (KeyError, ValueError):
        return None
    return header if isinstance(header, dict) and header.get("format") == _FORMAT else None


class _Encoder:
    """Turns an object into JSON nodes, and collects the `arrays` that they name. A shared array is stored once."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.version = 1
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

    def _input(self, given: Any) -> Any:
        if isinstance(given, tuple):
            return list(given)
        name = scipy_name(given)
        if name is None:
            kind = getattr(given.dist, "formula", type(given.dist).__name__)
            raise InputTypeError(f"cannot save the law {kind}, which scipy.stats does not have by name: use pickle")
        return self._node("law", name=name, parameters=[float(value) for value in parameters_of(given)])

    def _basis(self, basis: Basis) -> dict[str, Any]:
        node = self._node("basis", degrees=basis.degrees, breaks=basis.breaks.tolist())
        return node | {"input": self._input(basis.variable.given)}

    def encode(self, x: Any) -> Any:
        if isinstance(x, np.generic):
            x = x.item()
        match x:
            case None | bool() | int() | float() | str():
                return x
            case complex():
                return self._node("complex", real=x.real, imag=x.imag)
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
            case TensorFunction():
                self.version = 2
                return self._node("TensorFunction", train=x.train) | {"bases": [self._basis(each) for each in x.bases]}
            case BlockVector():
                return self._node("BlockVector", blocks=x.blocks)
            case BlockOperator():
                return self._node("BlockOperator", blocks=x.blocks)
            case Matrix():
                return self._node("Matrix", terms=terms_of(x))
            case KroneckerOperator():
                return self._node("KroneckerOperator", terms=terms_of(x))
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
    """Turns JSON nodes back into objects. Arrays and factors that were shared are shared again."""

    def __init__(self, archive: Any) -> None:
        self._archive = archive
        self._arrays: dict[str, np.ndarray] = {}
        self._factors: dict[str, Factor] = {}

    def _array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = self._archive[name]
        return self._arrays[name]

    def _sparse(self, node: dict[str, Any], kind: Any) -> Any:
        parts = tuple(self.decode(node[name]) for name in ("data", "indices", "indptr"))
        matrix = kind(parts, tuple(node["shape"]))
        matrix.check_format()  # compiled loops trust the indices
        return matrix

    def _factor(self, node: Any) -> Factor:
        key = json.dumps(node)
        if key not in self._factors:
            self._factors[key] = Factor.of(self.decode(node), "a stored factor")
        return self._factors[key]

    def _kronecker_operator(self, node: dict[str, Any], kind: type[KroneckerOperator]) -> KroneckerOperator:
        terms = [Term(self.decode(weight), tuple(map(self._factor, factors))) for weight, factors in node["terms"]]
        KroneckerOperator([term.factors for term in terms])  # checks the shapes
        return adopt_terms(terms, kind)

    def _tt_operator(self, node: dict[str, Any]) -> TTOperator:
        cores = [DenseCore(core) if isinstance(core, np.ndarray) else core for core in self.decode(node["cores"])]
        checks.require_chain([core.shape for core in cores])
        return adopt_cores(cores)

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "array":
                return self._array(node["name"])
            case "complex":
                return complex(node["real"], node["imag"])
            case "dict":
                return dict(self.decode(node["items"]))
            case "csr":
                return self._sparse(node, sp.csr_array)
            case "csc":
                return self._sparse(node, sp.csc_array)
            case "LowRankMatrix":
                return LowRankMatrix(self.decode(node["left"]), self.decode(node["right"]))
            case "TensorTrain":
                return TensorTrain(self.decode(node["cores"]))
            case "TensorFunction":
                return TensorFunction(self.decode(node["train"]), self.decode(node["bases"]))
            case "basis":
                return Basis(as_input(self.decode(node["input"])), node["degrees"], node["breaks"])
            case "law":
                return scipy_law(node["name"], node["parameters"])
            case "BlockVector":
                return BlockVector(self.decode(node["blocks"]))
            case "BlockOperator":
                return BlockOperator(self.decode(node["blocks"]))
            case "Matrix":
                return self._kronecker_operator(node, Matrix)
            case "KroneckerOperator":
                return self._kronecker_operator(node, KroneckerOperator)
            case "split core":
                return SplitCore(list(map(self._factor, node["factors"])), self.decode(node["coefficients"]))
            case "TTOperator":
                return self._tt_operator(node)
        raise FileFormatError(f"unknown type {node['type']!r}")
