"""The law of an input, estimated from its column of the runs when the user gives none."""

import math

import numpy as np

from lowrank.errors import InputError
from lowrank.functions.inputs import Given, as_input, scipy_name
from lowrank.runtime.notices import warn

# A constant column gets a range of this relative width, so that any other value counts as outside.
_CONSTANT_WIDTH = 1e-9
# Samples of a law exceed this Kolmogorov–Smirnov statistic, √m times the gap of the cdfs, once in 100,000.
_MAX_STATISTIC = 2.5
# The beta shapes of a column of two levels add up to 0. With this sum the law has its mean, and 91 % of its variance.
_MIN_CONCENTRATION = 0.1
# With a lower deviation over its mean, a law of positive values is all but normal or uniform, and rounds badly.
_MIN_VARIATION = 1e-3
# One short uniform column in twenty is likelier under a normal law, by Schwarz's criterion. It then gets a beta law,
# for its variance. Tails take this many times that evidence.
_MIN_EVIDENCE_OF_TAILS = 3


def estimated_law(column: np.ndarray) -> Given:
    """A uniform law if that suits the column. Or else the likeliest other that suits it, and at worst a beta law.

    The polynomials are then nearly orthonormal on the runs, and moments and Sobol indices refer to where those lie.
    """
    ordered = np.sort(column)
    if ordered[0] == ordered[-1]:
        width = _CONSTANT_WIDTH * (abs(ordered[0]) or 1.0)
        return float(ordered[0] - width), float(ordered[0] + width)
    low, high = widened_range(ordered)
    # A quantity of one sign, such as a length, seldom has a meaning beyond zero.
    low = max(low, 0.0) if ordered[0] >= 0 else low
    high = min(high, 0.0) if ordered[-1] <= 0 else high
    shares = (ordered - low) / (high - low)
    # The cdfs of a short normal column and of a uniform law differ too little to tell, unlike their likelihoods.
    evidence = _normal_log_likelihood(shares) / math.log(len(shares))
    may_be_uniform = _is_uniform(shares)
    if may_be_uniform and evidence <= 1:
        return low, high
    import scipy.stats

    mean = shares.mean()
    concentration = max(mean * (1 - mean) / shares.var() - 1, _MIN_CONCENTRATION)
    shapes = concentration * np.array([mean, 1 - mean])
    beta = scipy.stats.beta(*shapes.tolist(), loc=low, scale=high - low)
    if may_be_uniform and evidence <= _MIN_EVIDENCE_OF_TAILS:
        return beta
    normal = scipy.stats.norm(float(ordered.mean()), (high - low) * float(shares.std()))
    # Each law has a penalty, in units of what Schwarz's criterion asks of two more parameters. The simplest has none.
    penalties = {normal: 0}
    if ordered[0] > 0 and (variation := (high - low) * shares.std() / ordered.mean()) > _MIN_VARIATION:
        logarithms = np.log(ordered)
        penalties[scipy.stats.loguniform(*np.exp(widened_range(logarithms)).tolist())] = 1
        penalties[scipy.stats.lognorm(float(logarithms.std()), scale=math.exp(logarithms.mean()))] = 1
        penalties[scipy.stats.gamma(float(variation**-2), scale=float(ordered.mean() * variation**2))] = 1
    # The beta law is the most flexible, so it must beat every other.
    penalties[beta] = max(penalties.values()) + 1
    suitable = [law for law in penalties if _is_uniform(law.cdf(ordered)) and _is_usable(law)] or [beta]
    # Ties leave a range unwidened, and at its very ends a density may be zero or infinite.
    inner = ordered[(low < ordered) & (ordered < high)]
    return max(suitable, key=lambda law: law.logpdf(inner).sum() - penalties[law] * math.log(len(ordered)))


def warn_if_better_negated(axis: int, column: np.ndarray) -> None:
    """SciPy has no mirror images of the skewed laws, and a beta law suits their columns far worse."""
    law = estimated_law(-column) if column.max() < 0 else None
    if hasattr(law, "dist") and (name := scipy_name(law)) not in ("beta", "norm"):
        warn(f"input {axis} is negative and skewed: negate it, and it gets a {name} law, which fits far better")


def _normal_log_likelihood(shares: np.ndarray) -> float:
    """At its maximum. That of the uniform law is 0."""
    return -len(shares) * math.log(2 * math.pi * math.e * shares.var()) / 2


def _is_usable(law: Given) -> bool:
    """An extreme shape may leave it without accurate quantiles."""
    try:
        as_input(law)
    except InputError:
        return False
    return True


def widened_range(ordered: np.ndarray) -> tuple[float, float]:
    """Each end is extended by the span of its outermost k spacings, which is wide in a thin tail.

    A new uniform point falls beyond it with a probability of 2⁻ᵏ / m. That and the margin vanish as m grows.
    """
    spacings = math.ceil(math.sqrt(len(ordered)) / 4)
    return float(2 * ordered[0] - ordered[spacings]), float(2 * ordered[-1] - ordered[-1 - spacings])


def _is_uniform(shares: np.ndarray) -> bool:
    return math.sqrt(len(shares)) * np.abs(shares - np.linspace(0, 1, len(shares))).max() <= _MAX_STATISTIC
