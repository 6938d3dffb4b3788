"""The way from `torchsde.sdeint` to a run."""
