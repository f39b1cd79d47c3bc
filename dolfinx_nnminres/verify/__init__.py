"""Intervals for the error, by tracing."""
