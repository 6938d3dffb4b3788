"""`expectation`: a mean at a given time, to a tolerance."""
