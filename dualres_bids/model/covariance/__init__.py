"""The prior's covariance: its functions, and their estimate from an image."""
