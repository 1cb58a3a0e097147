"""The statistics: arrays and affines in, arrays out. No files and no printing.

"The paper" is Whiteman, Bartsch, Kang and Johnson, "Bayesian inference for brain activity from
functional magnetic resonance imaging collected at two spatial resolutions". Equations (M1) to (M3)
are those of docs/method/paper.md, and (A1) is that of docs/method/adaptive.md.

The *field* is the true response, on the z scale, at the n voxels of a mask on the finest grid. The
*fine* image is the z map on that grid, and any other is *coarse*. A shape such as (n,) is that of
a vector over a mask's voxels, in C order. Distances are in millimetres.
"""
