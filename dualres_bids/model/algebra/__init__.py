"""The linear algebra of a fit: covariances by FFT, kriging weights, and solves."""
