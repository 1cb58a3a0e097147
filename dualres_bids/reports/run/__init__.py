"""What a report shows of each run."""
