"""A fit, from the runs' z maps to the posterior."""
