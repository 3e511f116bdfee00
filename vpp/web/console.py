"""Serves the console and the API's own page."""

import gzip
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, FastAPI, Header, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_STATIC = Path(__file__).parent / "static"

router = APIRouter(include_in_schema=False)


def add_console(app: FastAPI) -> None:
    """Its files hold no data, so they need no token."""
    app.include_router(router)
    app.mount("/static", StaticFiles(directory=_STATIC))


@router.get("/")
async def console() -> FileResponse:
    return FileResponse(_STATIC / "index.html")


@router.get("/docs")
async def docs() -> FileResponse:
    return FileResponse(_STATIC / "docs.html")


@router.get("/plotly.min.js")
def plotly(accept_encoding: Annotated[str, Header()] = "") -> Response:
    """Not a coroutine, so that megabytes are read and compressed off the loop that controls the fleet."""
    compressed = "gzip" in accept_encoding
    headers = {"Cache-Control": "max-age=86400", "Vary": "Accept-Encoding"}
    if compressed:
        headers["Content-Encoding"] = "gzip"
    return Response(_plotly_script(compressed), media_type="text/javascript", headers=headers)


@cache
def _plotly_script(compressed: bool) -> bytes:
    script = (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    return gzip.compress(script, compresslevel=4) if compressed else script
