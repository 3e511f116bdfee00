"""Simulated homes behind real MQTT and Modbus TCP sockets."""
