"""Guessing how to split a plain torchsde model, from its `f` and `g`.

    dy = (L y + N(t, y)) dt + (σ + G(t, y)) dW,    L (q, p, z) = (M p, -Γ p, 0)

The roles of the columns, `M`, `Γ` and `σ` are guesses. A step takes `N` and `G` from the model's
own functions at the run's own states, so a wrong guess costs order and never the answer.
"""
