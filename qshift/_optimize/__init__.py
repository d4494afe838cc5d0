"""Optimization: one loop, with a swappable curvature, step rule and shot policy."""
