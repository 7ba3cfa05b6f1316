"""The members of `regimes`, solved as on a large mesh, where "auto" cannot resort to `direct`."""

from unittest import mock

import regimes

from ocp.models.galerkin import plan

LEAST_SOLVED = 0.95  # the mean problem is too poor a preconditioner for a few members


def outcome(seed):
    with mock.patch.object(plan, "MAX_DIRECT_NUMBERS", 0):
        return regimes.outcome(seed)
