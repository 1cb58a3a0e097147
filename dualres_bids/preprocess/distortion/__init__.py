"""The field that distorts a run, and its correction (docs/method/distortion.md)."""
