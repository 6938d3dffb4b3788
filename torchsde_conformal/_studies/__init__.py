"""Experiments on a model: one step's geometry, exact moments, comparisons and long averages."""
