"""The lowest eigenpairs of a Hermitian operator, by alternating minimisation of the block Rayleigh quotient."""
