"""What is written for an input, under which name, and when it is up to date."""
