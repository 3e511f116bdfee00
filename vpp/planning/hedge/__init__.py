"""What a plan does about the error of its forecast."""
