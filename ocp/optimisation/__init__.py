"""From a problem to its solution: the optimality system, the bounds, and the choice of a method."""
