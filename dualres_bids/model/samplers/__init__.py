"""The paper's posterior, by exact pathwise draws or by Hamiltonian Monte Carlo.

Each use of random numbers has a stream of its own. It is seeded by [seed, 0] for the simulated data
of `start`, [seed, 1] for the chains' first states, and [seed, 2, step] for each step. The folds of
`checks.holdout` take [seed, 3].
"""
