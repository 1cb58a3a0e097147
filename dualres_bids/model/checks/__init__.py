"""Reasons to doubt a fit. The checks are ours, and they are the same for both methods.

inputs    whether each image is an unsmoothed z map
signal    whether the runs hold a response that real noise does not give, and which runs do not
pairs     whether the images overlap, lie on each other, agree, and are independent
focal     the shift between two runs, from one small response
holdout   how well each method predicts data that it has not seen
"""
