"""From whatever the scanner wrote to a BIDS dataset (docs/clinic/scanner.md)."""
