"""Learns from a served shield's quarantine, and puts the result in that shield's place."""

from cleann_backend.triton.defend.defender import Defender

__all__ = ["Defender"]
