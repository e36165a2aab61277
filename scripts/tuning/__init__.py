"""Fits the weights by which a shield decides whether a flagged input was hijacked."""
