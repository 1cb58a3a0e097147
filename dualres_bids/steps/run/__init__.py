"""One run, from its raw volumes to its z maps. The modules run in this order:

- `reference` makes the run's reference image. Once that is corrected, it also masks the brain.
- `fieldmap` estimates the off-resonance field.
- `distortion` corrects the reference image by that field.
- `motion` corrects the run for slice timing, head motion and that distortion.
- `register` registers the runs to each other and to the anatomy.
- `firstlevel` fits the first-level model. For that, `bold_series` reads the brain's time series,
  and `task_checks` checks the task's timing and its blocks.
- `reference_order` comes after the fits, and reorders the runs if a failed one was a reference.

A run that is already preprocessed starts at `firstlevel`.
"""
