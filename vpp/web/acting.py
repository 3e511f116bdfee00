"""The routes that act. Each needs an operate token, and is stored with who did it."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException
from pydantic import BaseModel, ConfigDict, Field

from vpp.model.orders import Action, Kind
from vpp.series.slots import DAY_S
from vpp.service.dispatcher import Dispatcher
from vpp.trading.book import TradeRefusedError
from vpp.web import replies
from vpp.web.effects import carry_out
from vpp.web.guard import operator
from vpp.web.phrases import local_time
from vpp.web.reading import Service, row_of
from vpp.web.times import RequestTime
from vpp_drivers.errors import InputError

router = APIRouter(prefix="/api", dependencies=[Depends(operator)], tags=["Acting"])
Who = Annotated[str, Depends(operator)]

_LONGEST_S = 366 * DAY_S


class Reason(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    reason: str = Field("", max_length=500)


class Until(Reason):
    until: RequestTime


class Override(Until):
    battery_kw: float = Field(description="For the site's batteries together; positive discharges")


class Floors(Until):
    min_soc: float = Field(gt=0, le=1)
    sites: list[str] | None = Field(None, min_length=1, description="Leave it out for all")


class Award(Reason):
    market: str
    time: RequestTime = Field(description="The block's start")
    award_kw: float


@router.post("/actions/floors")
async def raise_floors(service: Service, who: Who, body: Floors) -> replies.Done:
    """Raise backup floors until a time. Batteries that are below then charge as fast as their limits allow."""
    for site in body.sites or ():
        row_of(service, site)
    return await _act(service, who, "floors", body, sites=tuple(body.sites or ()), value=body.min_soc)


@router.post("/actions/lower-floors")
async def lower_floors(service: Service, who: Who, body: Reason | None = None) -> replies.Done:
    """End every raised floor."""
    return await _act(service, who, "floors", body)


@router.post("/actions/{action}")
async def act_on_fleet(
    service: Service,
    who: Who,
    action: Literal["replan", "pause", "release", "resume", "reload"],
    body: Reason | None = None,
) -> replies.Done:
    """`pause` stops plans and new offers: batteries follow their meters, and deliver the awards that stand.

    `release` hands every battery back, and misses those awards. `resume` ends either. `reload` reads the configuration
    again, and answers 422 if it is refused.
    """
    if action == "reload":
        try:
            await service.reload()
        except InputError as error:
            raise HTTPException(422, str(error)) from None
    return await _act(service, who, action, body)


@router.post("/sites/{site}/override")
async def override(service: Service, who: Who, site: str, body: Override) -> replies.Done:
    """Run one site's batteries at a fixed power until a time. Its floor and every limit still hold.

    It is refused with 409 while the site has opted out.
    """
    batteries = service.settings.portfolio.fleet.batteries
    own = service.settings.portfolio.fleet.batteries_of(row_of(service, site))
    lowest_kw, highest_kw = -batteries.max_charge_kw[own].sum(), batteries.max_discharge_kw[own].sum()
    if not lowest_kw <= body.battery_kw <= highest_kw:
        raise HTTPException(422, f"battery_kw must be from {lowest_kw:g} to {highest_kw:g} for this site.")
    return await _act(service, who, "override", body, sites=(site,), value=body.battery_kw)


@router.post("/sites/{site}/opt-out")
async def opt_out(service: Service, who: Who, site: str, body: Until) -> replies.Done:
    """Hand one site back to its own self-consumption until a time."""
    row_of(service, site)
    return await _act(service, who, "opt-out", body, sites=(site,))


@router.post("/sites/{site}/resume")
async def resume_site(service: Service, who: Who, site: str, body: Reason | None = None) -> replies.Done:
    """End a site's override or opt-out."""
    row_of(service, site)
    return await _act(service, who, "resume-site", body, sites=(site,))


@router.post("/awards")
async def award(service: Service, who: Who, body: Award) -> replies.Done:
    """Award all, some or none of a fixed offer."""
    try:
        if service.settings.shadow:
            raise TradeRefusedError("nothing is offered in shadow mode")
        await service.parts.desk.award((body.market, body.time.timestamp()), body.award_kw)
    except TradeRefusedError as error:
        raise HTTPException(422, str(error)) from None
    noted = Reason(reason=f"{body.market} at {body.time.isoformat()}. {body.reason}"[:500].strip())
    return await _act(service, who, "award", noted, value=body.award_kw)


async def _act(service: Dispatcher, who: str, kind: Kind, body: Reason | None, **more: Any) -> replies.Done:
    now, until = service.clock(), body.until.timestamp() if isinstance(body, Until) else None
    if until is not None and not 0 < until - now <= _LONGEST_S:
        raise HTTPException(422, "until must be in the future, and within a year.")
    action = Action(now, who, kind, "" if body is None else body.reason, until=until, **more)
    if (opt_out := service.step.orders.opt_out_against(action)) is not None:
        ends, why = local_time(service, opt_out.until or now), opt_out.reason and f" ({opt_out.reason})"
        raise HTTPException(409, f"{opt_out.who} opted this site out until {ends}{why}. End that first.")
    return await carry_out(service, action)
