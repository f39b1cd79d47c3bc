"""Derivatives of outputs by the data, through the adjoint of the DG method."""
