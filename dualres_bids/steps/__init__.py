"""The stages, each a function from files to files. In order:

firstlevel, prepare, covariance, weights, sample, compare, threshold, locate, findings, report,
publish, overview.
"""
