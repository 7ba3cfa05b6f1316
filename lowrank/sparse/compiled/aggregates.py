"""The greedy aggregation of algebraic multigrid."""

import numpy as np

from lowrank.sparse.compiled.jit import compiled


@compiled
def aggregate(starts: np.ndarray, neighbours: np.ndarray, labels: np.ndarray) -> None:
    """Label each node of a symmetric graph with its aggregate, or with −1 if it has no neighbours."""
    # First each neighbourhood that overlaps no earlier aggregate becomes one.
    first_labels = np.full(len(labels), -1)
    count = 0
    for node in range(len(labels)):
        is_free = first_labels[node] < 0 and starts[node] < starts[node + 1]
        for entry in range(starts[node], starts[node + 1]):
            if first_labels[neighbours[entry]] >= 0:
                is_free = False
                break
        if is_free:
            first_labels[node] = count
            for entry in range(starts[node], starts[node + 1]):
                first_labels[neighbours[entry]] = count
            count += 1
    # Each remaining node has a neighbour in one of those, and joins it.
    for node in range(len(labels)):
        labels[node] = first_labels[node]
        for entry in range(starts[node], starts[node + 1]):
            if labels[node] >= 0:
                break
            labels[node] = first_labels[neighbours[entry]]
