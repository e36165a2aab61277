"""Repairs a flagged input, and decides whether it was hijacked and what it really shows."""
