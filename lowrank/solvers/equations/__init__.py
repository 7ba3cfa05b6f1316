"""Lyapunov and Sylvester equations, by rational Krylov projection."""
