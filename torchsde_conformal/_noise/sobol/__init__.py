"""Quasi-random Brownian paths: Sobol points set the slow modes, random numbers the rest."""
