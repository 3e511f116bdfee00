"""Measures the solvers' speed, memory and loss. `make benchmark` runs it; docs/performance.md has the figures."""
