"""Simulated homes behind real MQTT and Modbus TCP sockets.

The families' registers are written out from the vendors' documents, not taken from the profiles, so that a wrong
profile fails. Only `derived` follows a profile, for a device that has no family.
"""
