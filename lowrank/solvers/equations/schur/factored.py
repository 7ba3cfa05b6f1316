"""From a dense Hermitian X to the answer Z with X = Z Zᴴ, where rounding may keep the residual from its tolerance."""

import math

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.equations.answer import Answer, measured_answer, truncated_answer
from lowrank.solvers.equations.balancing import power_of_two
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.factors import semidefinite_factor
from lowrank.solvers.equations.schur import bartels_stewart
from lowrank.solvers.equations.schur.bartels_stewart import SchurForm
from lowrank.solvers.equations.schur.extended import extended_residual_of_factor
from lowrank.solvers.equations.schur.factor_refinement import refined_factor
from lowrank.solvers.equations.schur.refinement import DenseSolution, refine_hermitian, relative_change
from lowrank.solvers.equations.schur.standard_form import StandardForm


def hermitian_answer(equation: Equation, side: StandardForm, solution: DenseSolution, form: SchurForm) -> Answer:
    """The Cholesky factor of X, if it meets the tolerance. Else a refined factor, judged by its own error if need be.

    `form` is the Schur form of the closed loop.
    """
    sizes = solution.sizes[0]

    def remainder(factor: np.ndarray) -> np.ndarray:
        """X − Z Zᴴ, to first order."""
        return bartels_stewart.solve(form, form, extended_residual_of_factor(side.pencil, factor))

    def misses(answer: Answer) -> bool:
        return answer.residual > equation.rtol and not answer.capped

    factor = semidefinite_factor(solution.X, sizes)
    answers = [truncated_answer(equation, [factor], solution.state_error)]
    if not misses(answers[0]):
        return answers[0]

    refined = refined_factor(factor, power_of_two(sizes), remainder, len(factor))
    if refined is not None:
        truncated = truncated_answer(equation, [refined], solution.state_error)
        answers.append(truncated)
        if misses(truncated):
            # Truncation gathers the weight in a few columns, whose rounding errors then do not average out.
            spread = refined_factor(refined, power_of_two(sizes), remainder, truncated.factors[0].shape[1])
            if spread is not None:
                answers.append(measured_answer(equation, [spread], truncated.state_error))
    best = min(answers, key=lambda answer: answer.residual)
    if not misses(best) or not best.at_rounding:
        return best

    accurate = refine_hermitian(side, solution.X, lambda X: form, extended=True)
    if accurate is None:
        return best
    for answer in best, truncated_answer(equation, [semidefinite_factor(accurate.X, sizes)], solution.state_error):
        # An output that cancels loses about as many digits as the residual does, so half of them must remain.
        if answer.residual <= math.sqrt(equation.rtol):
            change = remainder(equation.in_our_units(answer.factors)[0])
            error = max(relative_change(change, sizes), accurate.error, dense.epsilon(equation.dtype))
            if error <= equation.rtol:
                remark = f"that is the error of X itself, as rounding holds the residual at {answer.residual:.0e}"
                return answer._replace(residual=error, remark=remark)
    return best
