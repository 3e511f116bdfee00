"""What exists, and its physics: the fleet, its batteries and loads, and what it can sell."""
