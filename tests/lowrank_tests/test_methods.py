"""A forced method runs, or is refused with the list of those that can."""

import numpy as np
import pytest

import lowrank as lr
from lowrank.solvers.methods import require_suitable_method

OBSTACLES = {"first": None, "second": "it needs a train", "third": None}


def test_a_refusal_gives_the_reason_and_the_methods_that_can_serve():
    require_suitable_method("auto", OBSTACLES)
    require_suitable_method("third", OBSTACLES)
    with pytest.raises(lr.InputError, match=r"'second' cannot serve .*needs a train\. Methods that can: first, third$"):
        require_suitable_method("second", OBSTACLES)
    with pytest.raises(lr.InputTypeError, match="No other method can"):
        require_suitable_method("only", {"only": "it needs a train"}, lr.InputTypeError)


@pytest.mark.parametrize("method", ["CG", None, ["cg"], np.ones(2)])
def test_an_unknown_method_is_refused_with_the_known_ones(method):
    with pytest.raises(lr.InputError, match=r"unknown method .*: choose one of auto, cg, minres"):
        lr.solve(np.eye(2), np.ones(2), method)
