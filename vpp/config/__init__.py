"""Reads the configuration, and turns it into the values that the rest of the service uses."""
