"""The members of `regimes`, solved as on a large mesh, where `auto` cannot resort to `direct`."""

from unittest import mock

import regimes

from ocp.models.galerkin import methods

LEAST_SOLVED = 0.95  # the mean problem is too poor a preconditioner for a few members


def outcome(seed):
    with mock.patch.multiple(methods, _TINY_FACTORS=0, _QUICK_FACTORS=0):
        return regimes.outcome(seed)
