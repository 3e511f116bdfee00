"""Simulated fleets: homes for a configuration, synthetic data, and the demo."""
