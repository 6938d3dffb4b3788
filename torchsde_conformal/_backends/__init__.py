"""Ways to take the steps of an integrator, side by side behind one interface."""
