"""From whatever the scanner wrote to a BIDS dataset (docs/reference/import.md)."""
