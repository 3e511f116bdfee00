"""The device side of the virtual power plant: messages, the command law, drivers and a simulator."""
