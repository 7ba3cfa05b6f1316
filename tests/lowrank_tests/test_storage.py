import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from builders import ROOT, kronecker_sum, laplacian
from scipy.sparse.linalg import aslinearoperator

import lowrank as lr


def one_of_each():
    """What tests/data/version1.npz holds. Never change it: add a function and a file for a new version."""
    numbers = np.arange(1, 13).reshape(4, 3)
    matrix = lr.LowRankMatrix(numbers.astype(np.float32), np.eye(3, dtype=np.float32))
    train = lr.TensorTrain([1j * numbers.reshape(1, 4, 3), numbers.reshape(3, 4, 1)])
    kronecker = (1 + 2j) * lr.KroneckerOperator([(laplacian(4, 2), None), (None, numbers[:3]), (laplacian(4).T, None)])
    return {
        "matrix": matrix,
        "train": train,
        "blocks": lr.BlockVector([matrix, train, numbers]),
        "kronecker": kronecker,
        "sparse cores": kronecker_sum([laplacian(3)] * 3).to_tt(),
        "dense cores": lr.TTOperator([numbers.reshape(1, 2, 3, 2), numbers.reshape(2, 3, 2, 1)]),
        "block operator": lr.BlockOperator([[kronecker, None], [sp.eye_array(12), kronecker.T]]),
    }


def assert_same(loaded, expected):
    assert loaded.keys() == expected.keys()
    for name, value in expected.items():
        assert type(loaded[name]) is type(value) and loaded[name].dtype == value.dtype
        assert np.allclose(loaded[name].to_dense(), value.to_dense(), rtol=1e-14, atol=0)


def test_round_trip_to_exactly_the_given_name(tmp_path):
    lr.save(tmp_path / "no suffix", one_of_each())
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]
    assert_same(lr.load(tmp_path / "no suffix"), one_of_each())


def test_a_file_of_version_1_opens():
    assert_same(lr.load(ROOT / "tests" / "data" / "version1.npz"), one_of_each())


def test_a_file_cut_anywhere_is_refused(tmp_path):
    lr.save(path := tmp_path / "x.npz", one_of_each()["train"])
    whole = path.read_bytes()
    for length in range(0, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            lr.load(path)


def test_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "x.npz"
    for write in (lambda: path.write_text("text"), lambda: np.savez(path, header=np.array([{}]))):
        write()
        with pytest.raises(ValueError, match="not a lowrank file"):
            lr.load(path)
    np.savez(path, header=np.frombuffer(json.dumps({"format": "lowrank", "version": 2}).encode(), np.uint8))
    with pytest.raises(ValueError, match="version 2, newer"):
        lr.load(path)


def test_what_cannot_be_stored_leaves_the_earlier_file(tmp_path):
    lr.save(path := tmp_path / "x.npz", [1, "two"])
    with pytest.raises(TypeError, match="cannot save"):
        lr.save(path, lr.KroneckerOperator([(aslinearoperator(np.eye(2)),)]))
    assert lr.load(path) == [1, "two"]


KILLED_HALFWAY = """
import os, signal, sys, numpy as np, lowrank as lr
write = np.lib.format.write_array
def write_then_die(file, array, **keywords):
    write(file, array, **keywords)
    if array.size > 1000:
        os.kill(os.getpid(), signal.SIGKILL)
np.lib.format.write_array = write_then_die
lr.save(sys.argv[1], lr.LowRankMatrix(np.ones((99_999, 3)), np.ones((99_999, 3))))
"""


def test_a_process_killed_during_save_leaves_the_earlier_file_whole(tmp_path):
    lr.save(path := tmp_path / "x.npz", one_of_each())
    assert subprocess.run([sys.executable, "-c", KILLED_HALFWAY, path]).returncode == -9
    assert_same(lr.load(path), one_of_each())
