"""The error of a fit, by hold-out validation: it is measured on samples that the fit has not seen."""

import math
from typing import NamedTuple

import numpy as np

from lowrank.errors import InputError
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.runtime.randomness import Measured, sampled_norm

# The share of the distinct indices that is held out, within the limits below.
_HELD_SHARE = 0.1
# This many give the error to about a fifth.
_MIN_HELD = 50
# More than this many add nothing to its accuracy.
_MAX_HELD = 20_000
# However few samples there are, the fit keeps the rest.
_MAX_HELD_SHARE = 0.25
# A standard error needs two samples, and at that share they need this many distinct indices.
_MIN_DISTINCT = 8


class Samples(NamedTuple):
    indices: np.ndarray
    values: np.ndarray


def split(samples: Samples, rng: np.random.Generator) -> tuple[Samples, Samples]:
    """The samples to fit, and those to hold out.

    Repeats of an index stay together, or the held-out ones would not be new. Each index value on each axis keeps a
    fitted sample, unless that leaves too few to hold out.
    """
    labels = row_labels(samples.indices)
    distinct = int(labels.max(initial=-1)) + 1
    if distinct < _MIN_DISTINCT:
        raise InputError(f"fit needs at least {_MIN_DISTINCT} different indices, but got {distinct}")
    labels = rng.permutation(distinct)[labels]
    count = held_count(distinct)
    is_held = labels < count
    for column in samples.indices.T:
        is_unfitted_value = ~np.isin(column, column[~is_held])
        is_held &= ~np.isin(labels, labels[is_unfitted_value])
    if is_held.sum() < 2:
        is_held = labels < count
    fitted = Samples(samples.indices[~is_held], samples.values[~is_held])
    return fitted, Samples(samples.indices[is_held], samples.values[is_held])


def held_count(distinct: int) -> int:
    """How many of so many different samples to hold out."""
    return int(min(np.clip(_HELD_SHARE * distinct, _MIN_HELD, _MAX_HELD), _MAX_HELD_SHARE * distinct))


def held_out_error(x: TensorTrain, held_out: Samples) -> Measured:
    """The root mean square error with its upper confidence bound. It is relative if the data's own is 1."""
    return sampled_error(x.entries(held_out.indices) - held_out.values)


def at_least(error: Measured, misfit: float) -> Measured:
    """The fitted samples may hold a feature that the few held-out ones lack, so their `misfit` counts too."""
    return Measured(max(error.value, misfit), max(error.upper, misfit))


def root_mean_square(values: np.ndarray) -> float:
    return dense.frobenius(values) / math.sqrt(len(values) or 1)


def sampled_error(errors: np.ndarray) -> Measured:
    return sampled_norm(np.abs(errors) ** 2 / len(errors))


def row_labels(indices: np.ndarray) -> np.ndarray:
    """Numbers from 0 that are equal for equal rows."""
    labels = np.zeros(len(indices), np.int64)
    for column in indices.T:
        labels = np.unique(labels * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    return labels
