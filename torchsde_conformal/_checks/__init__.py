"""Checks, before a run, that autograd's derivatives and the user's promises can be trusted."""
