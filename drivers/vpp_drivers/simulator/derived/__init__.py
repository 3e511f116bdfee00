"""Derives a simulated inverter from a profile, by running the profile's formulas backwards.

Unlike the families, such an inverter knows nothing but the profile, so it shares the profile's mistakes.
"""
