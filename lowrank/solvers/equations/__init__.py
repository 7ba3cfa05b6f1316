"""Lyapunov, Stein, Sylvester and Riccati equations."""
