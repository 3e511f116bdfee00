"""Runs the whole service through a scripted day, on a fast clock, against simulated homes."""
