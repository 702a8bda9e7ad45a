"""Fitted models: one contract, its store, and a package for each kind."""
