"""The linear system of an equation at one outcome."""

import numpy as np
import scipy.sparse as sp

from discretization.arrays import unmasked
from discretization.dg.assembly import Assembler
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Boundary, Equation
from discretization.random.values import at_outcome


class Sampler:
    """An equation at single outcomes of its random inputs.

    Coefficients may depend on the inputs in any way. None is expanded, and each outcome has its true upwind side.

    Parameters
    ----------
    inputs : Inputs
        The space, and the names that coefficients may use.
    equation : Equation
        The equation.
    boundary : mapping
        A `Dirichlet`, `Neumann` or `Robin` condition for each named boundary, or for ``"default"``.

    Raises
    ------
    lowrank.InputError
        If a coefficient is invalid, or the boundary conditions leave the solution undetermined.

    See Also
    --------
    Ensemble : Many outcomes at once.

    Notes
    -----
    The method is the symmetric interior penalty method (SIPG) with upwinding.

    References
    ----------
    Houston, Schwab and Süli, "Discontinuous hp-finite element methods for advection-diffusion-reaction problems",
    SIAM J. Numer. Anal. 39 (2002).

    Examples
    --------
    A linear solution is reproduced exactly. With no random inputs, the outcome is empty.

    >>> import numpy as np
    >>> import lowrank as lr
    >>> from discretization import Dirichlet, Equation, Inputs, Sampler, Space, rectangle
    >>> space = Space(rectangle([[0, 1], [0, 1]], [3, 3]))
    >>> sampler = Sampler(Inputs(space, {}, {}), Equation(velocity=[2, 0], source=2), {"default": Dirichlet("x")})
    >>> matrix, load = sampler.system(np.zeros(0))
    >>> np.allclose(space.nodal(lr.inverse(matrix) @ load), space.nodes[0])
    True
    """

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Boundary) -> None:
        self._assembler = Assembler(inputs, equation, boundary)

    def system(self, xi: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
        """The matrix and the load at the standardised variables ``xi``."""
        expand = at_outcome(unmasked(xi, "xi"))
        return self._assembler.matrices(expand)[()], self._assembler.loads(expand)[()]

    def least_diffusivity(self, xi: np.ndarray) -> float:
        """The least diffusivity on the mesh, or a tensor's least eigenvalue, at the standardised variables ``xi``."""
        return self._assembler.diffusivity.least_eigenvalue(at_outcome(unmasked(xi, "xi")))
