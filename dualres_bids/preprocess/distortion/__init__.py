"""The field that distorts a run, and its correction (docs/distortion.md)."""
