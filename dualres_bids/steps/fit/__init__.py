"""A fit, from the runs' z maps to the posterior. The modules run in this order:

- `prepare` reads the maps, puts them in one space and checks them. On the way,
  `expected_region` finds where the task's function is expected, `stacks` groups repeated runs,
  `failed_runs` leaves out those that failed, and `late_and_transient` refits tissue with such a
  response.
- `covariance` estimates the model's parameters.
- `weights` builds the weights from the fine grid to each other image.
- `sample` samples the posterior.
- `compare` scores the methods on held-out data, if that is asked for.
"""
