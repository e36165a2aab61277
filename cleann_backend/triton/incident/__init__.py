"""Reads what a server recorded, and finds each attack in it. No input is ever judged again."""

from cleann_backend.triton.incident.inquiry import Attack, Incident, investigate

__all__ = ["Attack", "Incident", "investigate"]
