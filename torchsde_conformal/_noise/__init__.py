"""Brownian increments as pure functions of a seed and a position."""
