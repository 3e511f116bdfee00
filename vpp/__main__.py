"""Runs the command line as `python -m vpp`."""

from vpp.cli import main

if __name__ == "__main__":
    main()
