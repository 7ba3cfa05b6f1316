"""The low-rank ADI iteration for Lyapunov and Sylvester equations, and RADI for Riccati equations."""
