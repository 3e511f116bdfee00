"""From a plan and the present readings to commands. docs/control.md explains the rules."""
