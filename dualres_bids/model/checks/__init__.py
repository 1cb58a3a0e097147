"""Reasons to doubt a fit: in each input, between the inputs, and in the result."""
