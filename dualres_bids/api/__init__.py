"""`fuse`, for a script or a notebook (docs/research/python.md)."""
