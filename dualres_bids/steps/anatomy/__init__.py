"""The patient's anatomy: its names, the lesion, and where a fit lies in it.

These run once for an anatomical image, in this order:

- `other_anatomy` registers the patient's other anatomical images to it.
- `label` names its gyri. `lesion_transfer` tells it where the lesion lies.

`locate` then runs for each fit. Its parts share `fit_space`, and run in this order:

- `shown_anatomy` checks that the maps lie on the anatomical image.
- `gyri_at_voxels` gives the fitted voxels the names of that image's gyri.
- `template_space` supplies a template's image and atlas, if the maps lie in its space.
- `lesion_and_regions` places the lesion, by `lesion_transfer`, and the regions of laterality.
"""
