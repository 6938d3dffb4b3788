"""Finding the structure of a plain torchsde model from its `f` and `g`.

    dx = M(t) v dt
    dv = (F(t, x) - Γ(t) v + R(t, x, v)) dt + σ(t) dW
    dz = G(t, x, v) dt

What is found is a hypothesis. Each step holds it against the real functions, and a run that
refutes it starts again with a more general one. A kernel is spared that if a proof is found.
"""

from .entry import recognise

__all__ = ["recognise"]
