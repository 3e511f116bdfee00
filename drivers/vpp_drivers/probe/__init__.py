"""Finds out what a Modbus device is, by reading alone."""
