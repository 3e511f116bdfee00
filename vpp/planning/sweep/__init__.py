"""The solver for large fleets: each site is planned alone, against prices that bring the fleet within its limits."""
