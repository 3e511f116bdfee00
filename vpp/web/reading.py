"""The routes that read."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Query, Request

from vpp.model.events import WHOLE_FLEET
from vpp.series.slots import stamp
from vpp.service.dispatcher import Dispatcher
from vpp.storage import operations
from vpp.web import replies, views
from vpp.web.guard import reader
from vpp.web.replies import Page
from vpp.web.timeline import timeline
from vpp_drivers.errors import InputError

router = APIRouter(prefix="/api", dependencies=[Depends(reader)], tags=["Reading"])

MOST_STORE_READS = 4  # at a time, since each takes a thread and a connection


async def _dispatcher(request: Request) -> Dispatcher:
    return request.app.state.dispatcher


Service = Annotated[Dispatcher, Depends(_dispatcher)]
Offset = Annotated[int, Query(ge=0, le=10**9)]
Limit = Annotated[int, Query(ge=1, le=1000)]


def row_of(service: Dispatcher, site: str) -> int:
    if (row := service.settings.portfolio.fleet.row_of.get(site)) is None:
        raise HTTPException(404, "There is no such site.")
    return row


def refusal(status: int, error: InputError) -> HTTPException:
    return HTTPException(status, f"{error.problem.capitalize()}. {error.mend}")


@router.get("/status")
async def status(service: Service) -> replies.Status:
    """The fleet as of the last control step."""
    return views.status(service)


@router.get("/timeline")
async def fleet_timeline(service: Service) -> replies.Timeline:
    """The plan against what happened in the last day, with prices and offers."""
    return timeline(service, None)


@router.get("/regulation")
async def regulation(service: Service) -> replies.Trace:
    """What was asked and given in the last 450 control steps."""
    columns = np.array(service.parts.recent.trace).reshape(-1, 3).T.tolist()
    return replies.Trace.model_validate(dict(zip(replies.Trace.model_fields, columns, strict=True)))


@router.get("/sites")
async def sites(
    service: Service, q: str = "", status: replies.SiteStatus | None = None, offset: Offset = 0, limit: Limit = 50
) -> Page[replies.SiteRow]:
    """Those whose id holds `q`, in the order of the configuration."""
    site_ids, wanted = service.step.fleet.sites.id, q.casefold()
    rows = views.sites_with(service, status) if status else np.arange(len(site_ids))
    found = [row for row in rows.tolist() if wanted in site_ids[row].casefold()]
    return Page(total=len(found), offset=offset, items=views.site_rows(service, found[offset:][:limit]))


@router.get("/sites/{site}")
async def site(service: Service, site: str) -> replies.Site:
    """One site, with why its battery does what it does."""
    return views.site(service, row_of(service, site))


@router.get("/plans", response_model=Page[dict[str, Any]])
async def plans(request: Request, offset: Offset = 0, limit: Limit = 50) -> dict[str, Any]:
    """The summaries of plans, newest first."""
    total, items = await _stored(request, operations.plans, offset, limit)
    return _page((total, [item | {"time": stamp(item["time"])} for item in items]), offset)


@router.get("/offers", response_model=Page[replies.Offer])
async def offers(request: Request, offset: Offset = 0, limit: Limit = 50) -> dict[str, Any]:
    """Offers whose gate has closed, the latest block first."""
    return _page(await _stored(request, operations.offers, False, offset, limit), offset)


@router.get("/awards", response_model=Page[replies.Offer])
async def awards(request: Request, offset: Offset = 0, limit: Limit = 50) -> dict[str, Any]:
    """Offers with an award above zero, and their results once they are over."""
    return _page(await _stored(request, operations.offers, True, offset, limit), offset)


@router.get("/events", response_model=Page[replies.Event])
async def events(service: Service, offset: Offset = 0, limit: Limit = 50) -> dict[str, Any]:
    """The configured demand-response events."""
    portfolio = service.settings.portfolio
    items = [
        asdict(event)
        | {
            "feeder": None if event.feeder == WHOLE_FLEET else portfolio.fleet.feeders.id[event.feeder],
            "active": event.start <= service.last.time < event.end,
        }
        for event in portfolio.events
    ]
    return _page((len(items), items[offset:][:limit]), offset)


@router.get("/alarms", response_model=Page[replies.Alarm])
async def alarms(service: Service, offset: Offset = 0, limit: Limit = 50) -> dict[str, Any]:
    """What needs attention, the critical first."""
    items = list(map(asdict, service.parts.alarms.active.values()))
    return _page((len(items), items[offset:][:limit]), offset)


@router.get("/actions", response_model=Page[replies.Action])
async def actions(request: Request, offset: Offset = 0, limit: Limit = 50) -> dict[str, Any]:
    """Who did what, newest first."""
    return _page(await _stored(request, operations.actions, offset, limit), offset)


async def _stored(request: Request, read: Callable[..., operations.Page], *arguments: object) -> operations.Page:
    state = request.app.state
    try:
        async with state.store_reads:
            return await asyncio.to_thread(read, state.dispatcher.store, *arguments)
    except InputError as error:
        raise refusal(503, error) from None


def _page(found: tuple[int, Sequence[Any]], offset: int) -> dict[str, Any]:
    return {"total": found[0], "offset": offset, "items": found[1]}
