"""Simulated fleets: homes for a configuration, synthetic data, and an embedded broker."""
