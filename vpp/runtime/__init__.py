"""What every part of the running service shares: its life cycle, its surroundings and the log of faults."""
