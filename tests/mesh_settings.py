"""What the members of `mesh_errors` draw besides their equation: the degree, the units, the mesh and the inputs."""

import math

import numpy as np
import skfem
from formulas import Formula, call, evaluate
from scipy.special import roots_hermitenorm, roots_jacobi

import ocp

# By dimension and degree, the range of the number of cells along an axis.
_COUNTS = {2: {1: (4, 28), 2: (3, 16), 3: (2, 10)}, 3: {1: (3, 6), 2: (2, 4), 3: (2, 3)}}
# With more polynomials, a chaos of fixed degree is slower than one that adapts.
_MAX_POLYNOMIALS = 40


def _normalised(nodes, weights):
    return nodes, weights / weights.sum()


class Setting:
    """The domain is the box from `start`·`sides` to `sides`, less what `shape` removes."""

    def __init__(self, rng):
        self.rng = rng
        self.dimension = 3 if rng.random() < 0.2 else 2
        self.degree = int(rng.integers(1, 4))
        has_units = rng.random() < 0.5
        self.length, self.diffusivity, self.amplitude = 10 ** (has_units * rng.uniform(-3, 3, 3))

        self.cells = "tetrahedra" if self.dimension == 3 else self.choice("triangles", "triangles", "quadrilaterals")
        self.style = self.choice("regular", "perturbed", *["stretched"] * (self.dimension == 2))
        self.counts = np.full(self.dimension, self.log_uniform(*_COUNTS[self.dimension][self.degree]))
        if self.style == "stretched":
            stretch = self.log_uniform(3, 30)
            self.counts = rng.permutation([1, stretch]) * max(2, self.counts[0] / math.sqrt(stretch))
        self.counts = np.round(self.counts).astype(int)
        self.sides = np.full(self.dimension, self.length)
        self.start = 0
        self.shape = "box"
        self._mesh_seed = rng.integers(2**32)

        # A Gauss grid in three inputs takes too long in 3-D.
        count = rng.choice(4, p=[0.15, 0.4, 0.3, 0.15] if self.dimension == 2 else [0.2, 0.6, 0.2, 0])
        self._random_roles = set(rng.choice(["a", "f", "g"], count, replace=False, p=[0.6, 0.25, 0.15]))
        self.laws = {}
        self.rules = {}
        self.notes = []
        self._decays = {}

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def log_uniform(self, low, high):
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    @property
    def coordinates(self):
        """Without units: each is 1 at the far side."""
        return [Formula(axis) / side for axis, side in zip("xyz", self.sides)]

    def fit_midplanes(self):
        """Makes the planes through the centre of the box into facets of the mesh."""
        self.counts += self.counts % 2

    def flatten(self):
        """Half of the stretched meshes get their cells' shape from a thin domain, with as many cells on each side."""
        if self.style == "stretched" and self.rng.random() < 0.5:
            self.sides *= self.counts.min() / self.counts
            self.counts[:] = round(math.sqrt(self.counts.prod()))
            self.notes.append(f"sides {self.sides.max() / self.sides.min():.0f}:1")

    def factor(self, name, positive=False):
        """A random factor near 1, or 1 itself if the member has no input of this name."""
        if name not in self._random_roles:
            return 1
        kind = self.choice("uniform", "uniform", "beta", "lognormal", "log-uniform", *["normal"] * (not positive))
        # Half of the factors vary strongly. The others reach down to 1 %.
        spread = self.rng.uniform(0.3, 1) if self.rng.random() < 0.5 else self.log_uniform(0.01, 0.3)
        self.notes.append(f"{name} {kind} {spread:.2g}")
        variable = Formula(name)
        if kind in ("normal", "lognormal"):
            self.laws[name] = ocp.Normal(0, spread)
            nodes, weights = roots_hermitenorm(40)
            self.rules[name] = _normalised(spread * nodes, weights)
        else:
            spread = min(spread, 0.8)
            alpha, beta = self.rng.uniform(1, 4, 2) if kind == "beta" else (1, 1)
            self.laws[name] = ocp.Beta(alpha, beta, -spread, spread) if kind == "beta" else ocp.Uniform(-spread, spread)
            nodes, weights = roots_jacobi(24, beta - 1, alpha - 1)
            self.rules[name] = _normalised(spread * nodes, weights)
        # The relative error of the variance in a chaos of degree p: from the Hermite series of an exponential, and
        # from the Bernstein ellipse of 1 / (1 + variable).
        if kind == "lognormal":
            self._decays[name] = lambda p: (2 * spread**2) ** p / math.factorial(p)
            return call("exp", variable)
        if kind == "log-uniform":
            self._decays[name] = lambda p: math.inf  # it has no expansion, so samples are used
            return call("exp", variable)
        ratio = spread / (1 + math.sqrt(1 - spread**2)) if positive else 0
        self._decays[name] = lambda p: (2 * p + 3) * ratio ** (2 * p)
        return 1 + variable

    def chaos(self, rtol, is_affine):
        """The keywords of a problem whose stochastic error is about `rtol`."""
        if not self.laws:
            return {}
        if is_affine and self.rng.random() < 0.7:
            for degree in range(2, 20):
                is_small = math.comb(degree + len(self.laws), degree) <= _MAX_POLYNOMIALS
                if is_small and all(decay(degree - 1) < rtol for decay in self._decays.values()):
                    return {"chaos_degree": degree}
        return {"chaos_rtol": rtol}

    def expectation(self, formula, given=None):
        """By the product of Gauss rules, over the inputs that have no `given` value."""
        values = dict(given or {})
        free = [name for name in self.rules if name not in values]
        values |= dict(zip(free, np.ix_(*(self.rules[name][0] for name in free))))
        weights = math.prod(np.ix_(*(self.rules[name][1] for name in free)))
        return float(np.sum(weights * evaluate(formula, values)))

    def mesh(self):
        return self.grid(self.counts, self.cells == "quadrilaterals", self.style == "perturbed")

    def grid(self, counts, has_quadrilaterals=False, is_perturbed=False):
        kind = skfem.MeshTet if self.dimension == 3 else skfem.MeshQuad if has_quadrilaterals else skfem.MeshTri
        mesh = kind.init_tensor(*(np.arange(count + 1) / count for count in counts))
        points, cells = mesh.p.copy(), mesh.t.copy()
        if is_perturbed:  # by too little to invert a cell, and never off a side or a midplane
            reach = (0.22 if self.dimension == 2 else 0.12) / np.array(counts)[:, None]
            points += (points % 0.5 != 0) * reach * np.random.default_rng(self._mesh_seed).uniform(-1, 1, points.shape)
        points = (self.start + (1 - self.start) * points) * self.sides[:, None]
        x, y = points[:2, cells].mean(axis=1)
        if self.shape == "L-shape":
            cells = cells[:, (x > 0) | (y > 0)]
        if self.shape == "slit":  # the cells below the negative x axis get their own copies of its vertices
            is_on_slit = (points[0] < 0) & (points[1] == 0)
            cells += points.shape[1] * (is_on_slit[cells] & (y < 0))
            points = np.hstack([points, points])
        used, numbers = np.unique(cells, return_inverse=True)
        return kind(np.ascontiguousarray(points[:, used]), np.ascontiguousarray(numbers.reshape(cells.shape)))

    def __str__(self):
        mesh = f"{'x'.join(map(str, self.counts))} {self.style} {self.cells} of degree {self.degree}"
        return ", ".join([*self.notes, mesh, f"length {self.length:.1g}"])
