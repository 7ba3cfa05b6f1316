"""When coefficients switch, and steps that are short enough to see them vary.

A switch is an operation on t alone, so it is a cheap function of one number, and bisection finds its jumps. One that
moves through space, or whose time is random, is left to the estimate of the error.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from discretization.random.chaos import standardised
from discretization.random.values import Deferred, RandomValues
from discretization.time.grid import MIN_STEP, TimeGrid
from discretization.time.table import Table

Signal = Callable[[np.ndarray], np.ndarray]

# The first number of samples of a switch in t alone, and of a coefficient on the mesh, which costs far more.
_SWITCH_SAMPLES = 2**13
_COEFFICIENT_SAMPLES = 2**10
# They double until the number of jumps settles, or up to so many.
_MAX_SAMPLES = 2**19
# So many bisections leave only the rounding of t.
_BISECTIONS = 48
# A change that keeps this share of the signal's range through them is a jump.
_JUMP_SHARE = 1e-6
# The corners of a table are ends of steps if they are at most so many. More are a smooth curve, or noise.
_MAX_CORNERS = 128
# A coefficient is evaluated at so many points and times at once, to bound the memory.
_BLOCK_NUMBERS = 2_000_000
# Lines through the nodes may miss this share of a coefficient's variation. The error's estimate then sees the rest.
_UNRESOLVED_SHARE = 0.05
# A table is sampled on both sides of each row, this share of the way to the next.
_INSIDE_ROW = 0.05
# A step with fewer samples than this cannot be judged by them.
_MIN_SAMPLES_IN_STEP = 2
# A variation below this share of the values is rounding.
_ROUNDING = 1e-12

_KINKS = {np.maximum, np.minimum, np.absolute}


def switch_times(coefficients: Sequence[RandomValues], end: float) -> np.ndarray:
    """Those within the run at which one of the `coefficients` has a jump or a kink."""
    found = np.zeros(0)
    for node in _operands_first(coefficients):
        is_scalar = all(np.size(operand.offset) == 1 for operand in node.operands)
        if node.is_uncertain or node.is_smooth_operation or not is_scalar:
            continue
        if isinstance(node.operation, Table):
            found = np.union1d(found, _corners(node.operation, end))
        else:
            found = np.union1d(found, _jumps(_switching_signal(node), end, found, _sample_count(node)))
    return found[(found > 0) & (found < end)]


def _operands_first(coefficients: Sequence[RandomValues]) -> Iterator[Deferred]:
    seen: set[int] = set()
    pending = [each for each in coefficients if isinstance(each, Deferred)]
    while pending:
        node = pending.pop()
        unseen = [each for each in node.operands if isinstance(each, Deferred) and id(each) not in seen]
        if unseen:
            pending += [node, *unseen]
        elif id(node) not in seen:
            seen.add(id(node))
            yield node


def _corners(table: Table, end: float) -> np.ndarray:
    times, values = table.times, table.values
    if table.interpolation == "previous":
        return times[1:][np.diff(values) != 0]
    jumps = times[1:][(np.diff(times) == 0) & (np.diff(values) != 0)]
    with np.errstate(all="ignore"):
        slopes = np.diff(values) / np.diff(times)
    corners = times[1:-1][~np.isclose(slopes[1:], slopes[:-1], atol=0)]
    corners = corners[(corners > 0) & (corners < end)]
    return np.union1d(jumps, corners) if len(corners) <= _MAX_CORNERS else jumps


def _switching_signal(node: Deferred) -> Signal:
    if node.operation not in _KINKS:
        return _signal(node)
    first, *others = map(_signal, node.operands)
    return lambda t: 1.0 * (first(t) > sum(other(t) for other in others))


def _signal(values: RandomValues) -> Signal:
    """One random combination of the points, at one random outcome."""
    rng = np.random.default_rng(0)
    laws = values.laws[:-1]
    outcome = standardised(laws, rng.random((1, len(laws)))).T
    weights = rng.uniform(0.5, 1.5, np.size(values.offset))

    def signal(times: np.ndarray) -> np.ndarray:
        parts = []
        for block in np.array_split(times, max(math.ceil(len(times) * len(weights) / _BLOCK_NUMBERS), 1)):
            at_points = values.at(np.vstack([np.repeat(outcome, len(block), axis=1), block]))
            parts.append(np.broadcast_to(weights @ at_points.reshape(len(weights), -1), len(block)))
        return np.concatenate(parts)

    return signal


def _sample_count(values: RandomValues) -> int:
    return _SWITCH_SAMPLES if np.size(values.offset) == 1 else _COEFFICIENT_SAMPLES


def _jumps(signal: Signal, end: float, known: np.ndarray, count: int) -> np.ndarray:
    """The `known` switches are sampled too, since a short pulse lies about one."""
    found = None
    while True:
        # Irregular samples cannot fall into step with a periodic switch.
        samples = (np.arange(count) + np.random.default_rng(count).random(count)) * end / count
        new = _bisected(signal, np.union1d(np.append(samples, [0, end]), known[(known > 0) & (known < end)]))
        if (found is not None and len(new) <= len(found)) or count >= _MAX_SAMPLES:
            return new if found is None or len(new) >= len(found) else found
        found = new
        count *= 2


def _bisected(signal: Signal, times: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(signal(times))
    # Beside a jump the signal is smooth, so its slope there differs from that in the gap with the jump.
    slopes = np.diff(values) / np.diff(times)
    beside = np.minimum(np.abs(np.diff(slopes, prepend=0)), np.abs(np.diff(slopes, append=0)))
    least = _JUMP_SHARE * np.ptp(values)
    gaps = np.flatnonzero((np.abs(np.diff(values)) > least) & (beside > np.abs(slopes) / 4))
    if not len(gaps):
        return np.zeros(0)
    low, high, at_low, at_high = times[gaps], times[gaps + 1], values[gaps], values[gaps + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at_middle = np.nan_to_num(signal(middle))
        is_early = np.abs(at_middle - at_low) > np.abs(at_high - at_middle)
        low, at_low = np.where(is_early, [low, at_low], [middle, at_middle])
        high, at_high = np.where(is_early, [middle, at_middle], [high, at_high])
    return high[np.abs(at_high - at_low) > least]


class Resolution:
    """Samples of some `coefficients` over a run, against which steps are held."""

    def __init__(self, coefficients: Sequence[RandomValues], end: float) -> None:
        self._samples = []
        for values in coefficients:
            signal = _signal(values)
            count = _sample_count(values)
            times = (np.arange(count) + np.random.default_rng(0).random(count)) * end / count
            for node in _operands_first([values]):
                if isinstance(node.operation, Table):  # none of its rows may go unseen
                    rows = node.operation.times
                    shifts = _INSIDE_ROW * np.diff(rows)
                    beside = np.concatenate([rows[1:] - shifts, rows[:-1] + shifts])
                    times = np.union1d(times, beside[(beside > 0) & (beside < end)])
            self._samples.append((signal, times, signal(times)))

    def resolving(self, grid: TimeGrid, everywhere: bool = False) -> TimeGrid:
        """The `grid`, with steps halved until lines through their nodes follow every coefficient.

        They do so on average, or else `everywhere`: a brief peak may matter although it adds little to an integral.
        """
        while True:
            is_too_long = np.zeros(grid.steps, bool)
            for signal, times, values in self._samples:
                steps = np.searchsorted(grid.ends, times, "right") - 1
                missed = np.abs(grid.interpolation(times) @ signal(grid.data_times[1:]) - values)
                missed[np.bincount(steps)[steps] < _MIN_SAMPLES_IN_STEP] = 0
                by_step = np.bincount(steps, missed, grid.steps)
                variation = np.abs(values - np.median(values)).sum()
                if by_step.sum() > _UNRESOLVED_SHARE * variation + _ROUNDING * np.abs(values).sum():
                    is_too_long |= by_step >= by_step.mean()
                if everywhere:
                    allowed = _UNRESOLVED_SHARE * np.ptp(values) + _ROUNDING * np.abs(values).max()
                    is_too_long[steps[missed > allowed]] = True
            is_too_long &= grid.lengths > 2 * MIN_STEP * grid.end
            if not is_too_long.any():
                return grid
            grid = grid.split(1 + is_too_long)
