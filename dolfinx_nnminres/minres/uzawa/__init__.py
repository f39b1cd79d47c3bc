"""The deep residual Uzawa iteration, and its conjugate gradient form."""
