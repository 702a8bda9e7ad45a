"""The public functions: they check arrays and memory, call a model, and freeze its result."""
