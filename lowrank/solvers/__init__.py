"""The solvers, a folder for each kind of problem or method, and the bookkeeping and the `Result` that they share."""
