"""Models and counts from tables and histograms."""
