"""Advance by implicit time steps over the DG operator."""
