"""Methods and step sizes, side by side on the same Brownian paths."""
