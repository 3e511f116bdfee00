"""Simulated homes behind real MQTT and Modbus TCP sockets.

Registers are written out here from the vendors' documents, not taken from the profiles, so that a wrong profile fails.
"""
