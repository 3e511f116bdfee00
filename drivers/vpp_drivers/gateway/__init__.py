"""Runs at a home: it speaks the MQTT protocol to the service, and drives the inverters itself."""
