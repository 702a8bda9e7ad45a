"""The flow over the nodes of a graph."""
