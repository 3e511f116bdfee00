import numpy as np
from pytest import approx

from tests.support.build import MONDAY, settings
from vpp.forecast.demand import DemandHistory
from vpp.series.slots import DAY_S, Slots, stamp

DAY = Slots(MONDAY, 3600, 24)
NOTHING = np.full((2, 1), np.nan)


def history_of(load_by_day, pv_kw=0.0):
    """Each day has one flat load. PV shines from 06:00 to 18:00."""
    load_kw = np.repeat(load_by_day, 96)
    pv = np.tile(np.repeat([0, pv_kw, pv_kw, 0], 24), len(load_by_day))
    history = DemandHistory(1, MONDAY, smoothing_s=300)
    history.recall(MONDAY - len(load_by_day) * DAY_S, np.stack([load_kw, pv])[:, None, :])
    return history


def test_the_forecast_is_the_mean_of_the_last_14_days_and_a_gap_is_not_zero():
    forecast = history_of([100, *[1] * 6, np.nan, np.nan, *[3] * 6], pv_kw=4).snapshot().forecast(DAY, NOTHING)
    assert forecast[0, 0] == approx([2] * 24)
    assert forecast[1, 0, 5:7] == approx([0, 4])


def test_the_last_error_corrects_the_near_future_and_fades():
    load_kw = history_of([1] * 14).snapshot().forecast(DAY, np.array([[3.0], [0]]))[0, 0]
    assert (load_kw[0], load_kw[2], load_kw[-1]) == approx((3, 1 + 2 / np.e, 1), abs=1e-3)


def test_a_bright_afternoon_does_not_light_the_night():
    history, now = history_of([1] * 14, pv_kw=2), MONDAY + 17 * 3600
    history.observe(now, np.array([[1.0], [5.0]]))
    assert history.snapshot().forecast(Slots(now, 3600, 3), NOTHING)[1, 0] == approx([5, 0, 0])


def test_a_site_with_no_history_starts_from_its_present_reading():
    forecast = DemandHistory(1, MONDAY, 300).snapshot().forecast(DAY, np.array([[3.0], [1.0]]))
    assert forecast[:, 0].tolist() == [[3] * 24, [1] * 24]


def test_readings_become_tomorrows_history():
    history = DemandHistory(1, MONDAY, 300)
    closed = [history.observe(MONDAY + s, np.array([[kw], [0.0]])) for s, kw in ((0, 2), (450, 4), (900, np.nan))]
    assert [None if c is None else (c.start, c.mean_kw[0, 0]) for c in closed] == [None, None, (MONDAY, 3)]
    assert history.snapshot().forecast(Slots(MONDAY + DAY_S, 900, 1), NOTHING)[0, 0] == approx([3])


def published(tmp_path, known):
    """The price is the number of the day, from two days before Monday."""
    rows = "".join(f"{stamp(MONDAY + 3600 * hour)},{3 + hour // 24}\n" for hour in range(-48, 72))
    (tmp_path / "p.csv").write_text("time,price\n" + rows)
    price = {"file": "p.csv", "column": "price", "unit": "per_kwh", "known": known}
    return (
        settings(tmp_path, tariffs={"t": {"import_price": price, "export_price": 0}}).portfolio.tariffs[0].import_price
    )


def test_a_day_ahead_price_is_forecast_until_it_is_published(tmp_path):
    price, midnight = published(tmp_path, "day-ahead 13:00"), Slots(MONDAY + 23 * 3600, 3600, 2)
    assert price.mean(midnight, now=MONDAY + 12 * 3600).tolist() == [3, 2]
    assert price.mean(midnight, now=MONDAY + 13 * 3600).tolist() == [3, 4]


def test_a_price_known_after_delivery_is_never_seen_early(tmp_path):
    assert published(tmp_path, "after-delivery").mean(Slots(MONDAY, 900, 4), now=MONDAY + 1800).tolist() == [1.5] * 4
