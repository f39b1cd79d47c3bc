"""The state of a run in time, and its files."""
