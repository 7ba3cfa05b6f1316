"""Lyapunov, Stein, Riccati and Sylvester equations, with solutions in factored form.

`equation` states the equations, `plan` lists the methods to try, and `schur`, `adi` and `krylov` are the methods. They
share `shifted` for their linear solves, `residual` and `answer` for their results, and `stability` for eigenvalues.
"""
