"""The adaptive model (docs/method/adaptive.md), in which run k sees the field ``mu = a f`` as

    y_k = g_k W_k a (f + f_k) + c_k + n_k.                                   (A1)

`prior` has the covariances of f and f_k, and `scans` the runs with their weights W_k and offsets
c_k. `parameters` estimates each gain g_k and the noise n_k (by `noise`), and `strength` the local
strength a. Given those, the posterior is Gaussian: `system` solves with it, and `posterior` samples
it.
"""
