"""Reads and checks the YAML files that people write: configurations and device profiles."""
