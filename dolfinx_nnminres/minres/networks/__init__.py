"""Test spaces: the networks that represent the residual, and how each is trained."""
