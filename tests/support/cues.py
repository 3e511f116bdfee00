"""Steps and expectations that many scenarios share, and what they look at in the running service."""

from vpp.web import views

EVENT = {"from": "2030-06-03T16:00:00Z", "to": "2030-06-03T17:00:00Z"}


def act(at, action, **body):
    return {"at": at, "post": f"/api/actions/{action}"} | ({"body": body} if body else {})


def floors(at, min_soc):
    return act(at, "floors", min_soc=min_soc, until="1h")


def override(at, site, battery_kw, until="1h"):
    return {"at": at, "post": f"/api/sites/{site}/override", "body": {"battery_kw": battery_kw, "until": until}}


def opt_out(at, site):
    return {"at": at, "post": f"/api/sites/{site}/opt-out", "body": {"until": "1h", "reason": "electrician"}}


def about(kw, slack_kw=0.1):
    return {"min": kw - slack_kw, "max": kw + slack_kw}


def site_pages(service):
    return {name: views.site(service, row) for name, row in service.step.fleet.row_of.items()}


def offers(service):
    return {(offer.market, offer.start % 3600): offer.offer_kw for offer in service.step.trader.book.unsettled}
