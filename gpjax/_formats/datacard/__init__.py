"""Combine's text datacards, and their histograms."""
