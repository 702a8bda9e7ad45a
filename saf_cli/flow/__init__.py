"""The flow: its objective, its start, step control, and the one driver."""
