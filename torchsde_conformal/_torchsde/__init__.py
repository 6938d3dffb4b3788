"""The hooks and solvers that lead from `torchsde.sdeint` to a run."""
