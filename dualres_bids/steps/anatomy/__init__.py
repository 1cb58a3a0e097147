"""The patient's anatomy: its names, the lesion, and where a fit lies in it."""
