"""Five service stations in a line, with rework: the stationary law of the jobs in them, and how fast it is reached.

Every job is served at once, so both have closed forms. The law is a product of Poisson laws, and the gap is that of a
single job. The stations hold at most seven jobs each, which changes little at this load.
"""

import numpy as np
from scipy.stats import poisson

import lowrank as lr

stations, places = 5, 8
arrival_rate, rework = 0.2, 0.3
service_rates = np.linspace(1, 3, stations)

# The operator is the transposed generator: it moves probability from a column's state to a row's.
join = np.eye(places, k=-1)
leave = np.diag(np.arange(1.0, places), k=1)
last = stations - 1
moves = [(arrival_rate, {0: join}), ((1 - rework) * service_rates[last], {last: leave})]
moves += [(service_rates[i], {i: leave, i + 1: join}) for i in range(last)]
moves += [(rework * service_rates[last], {last: leave, 0: join})]
losses = [(-rate, {i: np.diag(matrix.sum(axis=0)) for i, matrix in move.items()}) for rate, move in moves]
A = lr.KroneckerOperator.from_terms([places] * stations, moves + losses)

law = lr.stationary(A, rtol=1e-7).x
gap = -lr.eigs(A, k=2, rtol=1e-5).values[1].real

loads = arrival_rate / (1 - rework) / service_rates
exact_law = lr.TensorTrain([poisson.pmf(np.arange(places), load)[None, :, None] for load in loads])
one_job = np.diag(service_rates[:-1], k=-1) - np.diag(service_rates)
one_job[0, last] = rework * service_rates[last]
exact_gap = -np.linalg.eigvals(one_job).real.max()

error = lr.norm(law - exact_law) / lr.norm(exact_law)
print(f"stationary law of rank {law.rank}, off by {error:.0e}; gap {gap:.7f}, exactly {exact_gap:.7f}")
assert error < 1e-5 and abs(gap / exact_gap - 1) < 1e-5
