"""The patient's slices and surface, with the tasks laid over them."""
