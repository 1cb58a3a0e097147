"""Each option once: its name, type, default, range and help."""
