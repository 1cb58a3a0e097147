"""From a BOLD series to z maps and their noise. Arrays in and out."""
