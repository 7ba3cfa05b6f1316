"""Truncating a 100,000 × 2,000 matrix of rank 400, against SciPy's QR + SVD."""

import numpy as np
import scipy.linalg
from common import best_time, print_table

import lowrank as lr

RTOL = 1e-8


def by_qr_and_svd(left, right):
    (q_left, r_left), (q_right, r_right) = (
        scipy.linalg.qr(f, mode="economic", check_finite=False) for f in (left, right)
    )
    u, values, vh = scipy.linalg.svd(r_left @ r_right.T, check_finite=False)
    rank = np.count_nonzero(np.sqrt(np.cumsum(values[::-1] ** 2)) > RTOL * np.linalg.norm(values))
    return q_left @ (u[:, :rank] * values[:rank]), q_right @ vh[:rank].T


def error(factors, left, right):
    stacked = (np.linalg.qr(np.hstack(pair), mode="r") for pair in ((left, -factors[0]), (right, factors[1])))
    return np.linalg.norm(next(stacked) @ next(stacked).T)


def main():
    rng, values = np.random.default_rng(0), np.logspace(0, -12, 400)
    u, v, mixing = (np.linalg.qr(rng.standard_normal((n, 400)))[0] for n in (100_000, 2000, 400))
    forms = {
        "U Σ, V": lambda: (u * values, v),
        "U Q, V Σ Q": lambda: (u @ mixing, v * values @ mixing),
        "U Σ Q, V Q": lambda: (u * values @ mixing, v @ mixing),
    }
    rows = []
    for name, form in forms.items():
        left, right = form()
        x = lr.LowRankMatrix(left, right)
        ours, cut = best_time(lambda x=x: lr.truncate(x, RTOL))
        theirs, factors = best_time(lambda left=left, right=right: by_qr_and_svd(left, right))
        errors = (error(each, left, right) / np.linalg.norm(values) for each in ((cut.left, cut.right), factors))
        rows.append(
            [name, ours, theirs, theirs / ours, f"{cut.rank}, {factors[0].shape[1]}", "{:.2e}, {:.2e}".format(*errors)]
        )
    print_table("Truncation", ["factors", "lowrank s", "SciPy s", "ratio", "ranks", "errors"], rows)


if __name__ == "__main__":
    main()
