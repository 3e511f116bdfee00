"""The MQTT protocol between the service and its sites."""
