"""What the service keeps: its state in SQLite, and its measurements in InfluxDB."""
