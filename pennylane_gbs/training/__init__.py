"""The training loop, parametrizations, fitting, and the Ising and clique solvers."""
