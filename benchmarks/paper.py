"""Section 6 of Çiloğlu and Yücel: prints its Tables 2 to 7 beside ours, and draws its figures into out/paper."""

import warnings

from common import print_table
from paper_figures import draw_all
from paper_runs import RTOL, distance_squared, kilobytes, solve

MUS = (1, 1e-2, 1e-4, 1e-6)
# The published figures. Table 2: cost and tracking by ν and μ. Table 3: peak variance by γ and κ.
TABLE_2 = {
    1: [(1.2393e-5, 5.4679e-6), (2.5034e-6, 7.1725e-7), (1.0257e-6, 3.2113e-8), (9.7533e-7, 1.6931e-9)],
    1e-2: [(1.4349e-5, 1.3120e-5), (8.3285e-6, 4.1452e-6), (7.2067e-7, 9.0731e-8), (6.0683e-7, 3.5983e-9)],
    1e-4: [(1.3675e-5, 1.5285e-5), (1.1798e-6, 4.3924e-7), (3.9380e-7, 1.1422e-7), (3.7211e-7, 8.3896e-9)],
}
TABLE_3 = {
    0.05: [4.5406e-5, 4.1995e-5, 3.8944e-5, 3.6207e-5, 3.3731e-5],
    0.25: [1.1980e-3, 1.0984e-3, 1.0110e-3, 9.3377e-4, 8.6520e-4],
    0.5: [5.7995e-3, 5.1327e-3, 4.5807e-3, 4.1243e-3, 3.7409e-3],
}
TABLE_4 = {2: [116.0, 116.1, 117.5], 3: [779.6, 787.7, 813.0], 4: ["out of memory"] * 3}  # seconds by N and ν
TABLE_5 = {  # seconds and residual by N and μ
    4: [(40126, 3.5759e-2), (40018, 3.3521e-2), (39950, 3.7375e-2)],
    5: [(91366, 2.1672e-2), (90544, 2.3056e-2), (90021, 3.1080e-2)],
    6: [(208643, 1.8357e-2), (207964, 1.8064e-2), (207464, 2.0494e-2)],
    7: [(355116, 1.1208e-2), (355168, 1.3833e-2), (355652, 1.4914e-2)],
}
TABLE_6 = {
    0: (24468, 0.21733),
    1e-6: (19383, 0.26663),
    1e-4: (17382, 0.40428),
    1e-2: (17423, 0.69542),
    1: (17797, 0.91911),
}
TABLE_7 = {3: (1.046e-2, 0.9232), 4: (1.029e-2, 0.9161), 5: (9.996e-3, 0.9042), 6: (9.616e-3, 0.8895)}  # cost, residual
KINDS = ("deterministic", "stochastic")
EFFORT = ["iterations", "rank", "s", "residual"]


def effort(solution):
    return solution.iterations, solution.summary()["rank"], solution.seconds, f"{solution.residual:.0e}"


def table_2():
    rows = []
    for nu, published in TABLE_2.items():
        for mu, pair in zip(MUS, published):
            ours = [solve("random_diffusion", nu=nu, mu=mu, kind=kind) for kind in KINDS]
            rows.append([nu, mu, *("{:.2e}, {:.2e}".format(*p) for p in [pair, *((s.cost, s.tracking) for s in ours)])])
    print_table("Table 2: cost, tracking", ["ν", "μ", "paper", *KINDS], rows)


def table_3():
    rows = []
    for kappa, published in TABLE_3.items():
        for gamma, peak in enumerate(published):
            ours = (
                solve("random_diffusion", kappa=kappa, gamma=gamma, mu=1, kind=kind).variance.max() for kind in KINDS
            )
            rows.append([kappa, gamma, *(f"{value:.3e}" for value in (peak, *ours))])
    print_table("Table 3: peak variance", ["κ", "γ", "paper", *KINDS], rows)


def table_4():
    rows = []
    for terms, published in TABLE_4.items():
        for nu, seconds in zip((1, 1e-2, 1e-4), published):
            ours = solve("random_diffusion", terms=terms, nu=nu, method="full")
            rows.append([terms, nu, seconds, *effort(ours), kilobytes(ours)])
    print_table("Table 4: full rank", ["N", "ν", "paper s", *EFFORT, "KB"], rows)


def low_rank_row(problem, published, with_paper_method, **settings):
    ours = solve(problem, method="projection", **settings)
    theirs = solve(problem, system="paper", kind="stochastic", **settings) if with_paper_method else None
    return [*published, *effort(ours), kilobytes(ours), "{}, {}, {:.1f}, {}".format(*effort(theirs)) if theirs else ""]


def tables_5_and_6():
    header = ["paper s", "paper residual", *EFFORT, "KB", "GMRES with P₀: " + ", ".join(EFFORT)]
    rows = [
        [terms, mu, *low_rank_row("random_diffusion", figures, terms == 4, terms=terms, mu=mu, gamma=0)]
        for terms, published in TABLE_5.items()
        for mu, figures in zip(MUS, published)
    ]
    print_table("Table 5", ["N", "μ", *header], rows)
    rows = [
        [gamma, *low_rank_row("random_convection", figures, True, gamma=gamma)] for gamma, figures in TABLE_6.items()
    ]
    print_table("Table 6", ["γ", *header], rows)


def table_7():
    rows = []
    for terms, published in TABLE_7.items():
        low, full = (
            solve("bounded_control", terms=terms, projection="nodal", method=m) for m in ("projection", "full")
        )
        figures = (f"{value:.3e}" for value in (low.cost, low.tracking, distance_squared(low, full)))
        rows.append([terms, *published, *figures, *effort(low)])
    header = ["N", "paper cost", "paper residual", "cost", "tracking", "‖low − full‖²", *EFFORT]
    print_table("Table 7 (the paper at full rank: cost 5.508e-4, tracking 6.031e-4)", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # κ = 0.5 lets the diffusivity turn negative
    print(f"Every solve runs to rtol {RTOL:g}; one that fails stops this script.")
    for part in (table_2, table_3, table_4, tables_5_and_6, table_7, draw_all):
        part()
