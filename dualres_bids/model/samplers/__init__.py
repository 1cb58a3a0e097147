"""The paper's posterior, by exact pathwise draws or by Hamiltonian Monte Carlo."""
