"""Whole analyses, made of the public calls: what the command, the figures and the report share."""
