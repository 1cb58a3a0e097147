"""A subject's runs, from each kind of input."""
