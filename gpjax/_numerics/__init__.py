"""Roots, quadrature, loops and compilation. Nothing here knows any physics."""
