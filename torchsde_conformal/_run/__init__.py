"""The time loop, with its noise, its monitoring and its adjoint."""
