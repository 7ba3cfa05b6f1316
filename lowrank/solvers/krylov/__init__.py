"""Krylov methods in truncated arithmetic, for any vector format.

Each method is a generator that solves A d = r from d = 0, and yields after each step its own estimate of the residual
norm and the correction d so far. `arithmetic` gives it the operator and the truncated sums. `restarts` runs it, and
measures the true residual.
"""
