"""The terms of the cost in the state: their value, gradient and Hessian."""
