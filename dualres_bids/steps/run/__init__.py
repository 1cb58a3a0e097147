"""One run, from its raw volumes to its z maps."""
