"""Fractional Brownian motion at any scale."""
