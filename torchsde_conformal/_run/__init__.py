"""A run: assembled once, and driven by `sdeint`, the adjoint and the studies."""
