"""`vpp demo`: the service, a broker and simulated homes in one process, with a view in the terminal."""
