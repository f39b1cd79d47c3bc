"""Advance by tracing paths back, where nothing diffuses."""
