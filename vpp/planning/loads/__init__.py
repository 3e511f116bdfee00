"""Flexible loads: what they need, and when they are to run."""
