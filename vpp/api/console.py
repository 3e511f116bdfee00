"""Serves the console and the API's own page."""

from fastapi import FastAPI


def add_console(app: FastAPI) -> None:
    """Its files hold no data, so they need no token."""
