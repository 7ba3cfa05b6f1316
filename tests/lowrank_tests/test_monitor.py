from lowrank.solvers.monitor import Monitor, Trend


def test_an_estimate_converges_only_by_its_upper_bound():
    monitor = Monitor(1e-3, None, None)
    monitor.offer("first", 0.9e-3, bound=1.1e-3)
    assert monitor.result("maxiter").status == "maxiter"
    monitor.offer("second", 0.95e-3, bound=1e-3)
    result = monitor.result("maxiter")
    assert (result.x, result.status, result.estimated) == ("second", "converged", True)


def test_the_best_iterate_is_kept_and_a_recurrence_does_not_count():
    monitor = Monitor(1e-3, None, None)
    monitor.offer("better", 0.1)
    monitor.offer("worse", 0.5)
    monitor.record(1e-9, None, estimated=True)
    result = monitor.result()
    assert (result.x, result.residual, result.converged) == ("better", 0.1, False)


def test_stagnation_is_measured_from_the_last_real_gain():
    trend = Trend(patience=2, factor=0.5)
    assert [trend.stalled(residual) for residual in (1.0, 0.7, 0.4, 0.3, 0.25)] == [False] * 4 + [True]
