"""Long-run averages, their error bars and their checkpoints."""
