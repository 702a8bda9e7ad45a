"""The flow over pixel or texture features, as one sequence of stages."""
