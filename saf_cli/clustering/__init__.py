"""Classical clustering, from which the flows start."""
