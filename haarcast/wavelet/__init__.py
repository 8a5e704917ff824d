"""Quadtrees over scattered points, and the models built on them."""
