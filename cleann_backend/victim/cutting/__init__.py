"""Cuts a victim in two before its classifier, and taps its middle layers."""
