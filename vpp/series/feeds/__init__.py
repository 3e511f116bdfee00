"""Prices that arrive while the service runs: from a watched file, an MQTT topic or an HTTP source."""
