"""What files are called: the index of a dataset, the user's selection, and our derivatives."""
