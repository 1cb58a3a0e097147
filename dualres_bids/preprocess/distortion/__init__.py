"""The field that distorts a run, and its correction (docs/research/distortion.md)."""
