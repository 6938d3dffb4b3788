"""The time loop, and the ways to run it: eager, compiled and checkpointed."""
