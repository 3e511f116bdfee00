"""A problem and its schedule as the plain arrays that compiled code takes.

Prices are shares of the problem's largest. Energy is in kW held for one slot, so the length of a slot drops out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vpp.model.allowances import opens
from vpp.model.battery import filling_kw
from vpp.model.inverter import inverter_room_kw, most_export_kw
from vpp.planning.envelope import Envelope, made_kw
from vpp.planning.problem import Problem

KNOTS = 64  # half as many take two thirds of the time, and lose twice the value
LANES = 16
UNLIMITED = 1e9

# What a site uses of the fleet's four shared quantities. A band is a supply, so its use is negative.
IMPORT, EXPORT, REGULATION, RESERVE = range(4)
SOLD = 4  # a fifth counts under a nomination, which may be missed either way

# The rows of `Inputs.homes`, of `Inputs.solar`, and of a tier in `Inputs.tiers`.
HELD_EXPORT, MOST_BASE, MOST_OUT, MOST_IN, PV_ONLY_IMPORT = range(5)
MADE, OPENING = range(2)
GAIN, FROM_KW, EXTRA = range(3)
TIER_SIGNS = (1, -1, -1)  # of the grid power: for the import allowance, the export allowance and the PV credit
SOLAR_TIER = 2

# Per kW, in shares of the largest price. They rank what gives way first, and are small enough for float32.
NOMINATION_PENALTY = 3.0
MINIMUM_OFFER_PENALTY = 4.0
COMMITMENT_PENALTY = 10.0
LIMIT_PENALTY = 40.0

BATTERY = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("floor", "ceiling", "max_charge_kw", "max_discharge_kw", "charge_efficiency", "discharge_efficiency"),
            *("per_charge_efficiency", "per_discharge_efficiency"),
            *("terminal_value", "trades_energy", "reserve_wear", "regulation_backing", "reserve_backing"),
            *("holding_price", "running_loss", "untapered", "nonlinear"),
        )
    ]
)

STAGE = np.dtype(
    [
        (name, np.float32)
        for name in (
            *("net_kw", "curtailable_kw", "import_price", "export_price", "import_limit_kw", "export_limit_kw"),
            *("power_price", "cap_kw", "usage_price", "free_kw", "spending_price", "due_kw", "missing_price"),
            *("lowest_kw", "highest_kw", "regulation_price", "reserve_price", "most_regulation_kw", "most_reserve_kw"),
            *("held_export_kw", "charging_limit_kw", "most_out_kw", "most_in_kw", "cap_price"),
        )
    ]
    + [(name, np.float32, (len(TIER_SIGNS),)) for name in ("tier_kw", "tier_price")]
)

# One record, so that the compiler can see that its arrays do not overlap. Pairs are for the two ways to curtail.
_MOVES = 3 * KNOTS
MOVES = np.dtype(
    [(name, np.float32, (_MOVES,)) for name in ("power_kw", "change", "aging", "least_cost", "share")]
    + [("knot", np.int32, (_MOVES,))]
    + [(name, np.float32, (2, _MOVES)) for name in ("grid_kw", "cost", "up_kw", "two_way_kw")]
    + [(name, np.float32, (KNOTS,)) for name in ("best", "reach", "earlier_best")]
    + [("ahead", np.float32, (3 * KNOTS + LANES,))]
)


class Inputs(NamedTuple):
    first_battery: np.ndarray  # [site + 1]
    net_kw: np.ndarray  # [site, slot]
    curtailable_kw: np.ndarray  # [site, slot]
    import_limit_kw: np.ndarray  # [site, slot], with the limit on an inverter's input folded in
    export_limit_kw: np.ndarray  # [site, slot], with a hybrid inverter's limit folded in
    tariff: np.ndarray  # [site]
    import_price: np.ndarray  # [tariff, slot]
    export_price: np.ndarray  # [tariff, slot]
    energy_price: np.ndarray  # [slot]
    peak: np.ndarray  # [site, its price and then the free level of each month]
    regulation_wear: np.ndarray  # [battery, slot]
    batteries: np.ndarray  # [battery] of BATTERY
    aging_from_kw: np.ndarray  # [battery, segment]
    aging_surcharge: np.ndarray  # [battery, segment]
    resting_energy: np.ndarray  # [battery, edge]: level, but for the way back into the window
    # Each of the rest has no rows where it does not apply.
    usage: np.ndarray  # [site, its price or the power that is free of it, slot]
    kept: np.ndarray  # [reward, its worth or the most energy, battery, edge]
    moving_price: np.ndarray  # [battery, of discharging or of charging, slot]
    nominated: np.ndarray  # [slot]: 1 where the fleet is held to a nomination
    charged: np.ndarray  # [site, slot]: the column of `peak` that an import counts toward, or 0; unless all are 1
    taper: np.ndarray  # [battery, the energy at which it ends or the rate of filling, step]
    homes: np.ndarray  # [site, bound, slot]; `PV_ONLY_IMPORT` is the limit on import while its batteries charge
    solar: np.ndarray  # [site, the PV made or the day's first credit, slot]; that is negative later in a day
    tiers: np.ndarray  # [site, tier, what it takes off a price or from where it adds how much, slot]

    @classmethod
    def of(cls, problem: Problem, resting_kwh: np.ndarray, scale: float) -> "Inputs":
        sites, batteries = problem.fleet.sites, problem.fleet.batteries
        dt = problem.slots.step_h
        rows = np.zeros(len(batteries), dtype=BATTERY)
        rows["floor"], rows["ceiling"] = batteries.floor_kwh / dt, batteries.ceiling_kwh / dt
        rows["terminal_value"] = problem.terminal_value_per_kwh / scale
        for name in ("max_charge_kw", "max_discharge_kw", "charge_efficiency", "discharge_efficiency"):
            rows[name] = getattr(batteries, name)
        for name in ("charge_efficiency", "discharge_efficiency"):
            rows[f"per_{name}"] = 1 / rows[name]
        rows["running_loss"], rows["untapered"] = batteries.running_loss_kw, batteries.untapered_kwh / dt
        nonlinear = problem.fleet.by_site @ (batteries.tapers | (batteries.running_loss_kw > 0)) > 0
        rows["nonlinear"] = (nonlinear | sites.export_only_solar)[batteries.site]
        rows["trades_energy"] = problem.trading[batteries.site]
        rows["holding_price"] = problem.availability_price * dt / scale
        regulation_wear = np.zeros((len(batteries), len(problem.slots)))
        for product in problem.products:
            # No price reaches the wear of a battery that is not enrolled.
            enrolled = sites.enrolled_in(product.rules.name)[batteries.site, None]
            wear = np.where(enrolled, product.wear_per_kw_h / scale, 100 * LIMIT_PENALTY)
            if product.rules.two_way:
                regulation_wear[:], rows["regulation_backing"] = wear, product.rules.backing_h / dt
            else:
                rows["reserve_wear"], rows["reserve_backing"] = wear[:, 0], product.rules.backing_h / dt
        peak = np.zeros((len(sites), 2))
        if problem.peak is not None:
            peak = np.column_stack([problem.peak.price_per_kw / dt / scale, problem.peak.free_kw])
        # The inverters give the load less the grid power, so each of their limits is one more at the meter.
        import_limit_kw = sites.inverter_input_limit_kw[:, None] + problem.load_kw - np.minimum(problem.pv_kw, 0)
        import_limit_kw = np.minimum(import_limit_kw, sites.import_limit_kw[:, None])
        export_limit_kw = inverter_room_kw(sites, problem.pv_kw) - problem.net_load_kw
        export_limit_kw = np.minimum(export_limit_kw, sites.export_limit_kw[:, None])
        columns = (
            np.searchsorted(batteries.site, np.arange(len(sites) + 1)),
            problem.net_load_kw,
            problem.curtailable_kw,
            np.minimum(import_limit_kw, UNLIMITED),
            np.minimum(export_limit_kw, UNLIMITED),
            sites.tariff.astype(np.int64),
            problem.tariff_import_price / scale,
            problem.tariff_export_price / scale,
            problem.traded_price / scale,
            peak,
            regulation_wear,
            rows,
            batteries.aging.from_kw,
            batteries.aging.surcharge_per_kwh / scale,
            resting_kwh / dt,
            *_occasional(problem, scale),
            *_of_real_homes(problem),
        )
        return cls(*columns).writable()

    def writable(self) -> "Inputs":
        """Another layout, or the read-only flag of an array that came over a network, would need compiling anew."""
        return Inputs(*(np.require(column, requirements=("A", "C", "W")) for column in self))


def _occasional(problem: Problem, scale: float) -> Iterator[np.ndarray]:
    slots, keeping = len(problem.slots), problem.keeping
    price = problem.usage_price
    yield np.zeros((0, 2, slots)) if price is None else np.stack([price / scale, problem.free_kw], axis=1)
    kept = [(each.worth_per_kwh / scale, each.up_to_kwh / problem.slots.step_h) for each in keeping]
    yield np.array(kept, dtype=float).reshape(len(keeping), 2, len(problem.soc), slots + 1)
    moving = [np.stack([each.spending_price, each.charging_price], axis=1) for each in keeping]
    yield np.sum(moving, axis=0, dtype=float) / scale if keeping else np.zeros((0, 2, slots))
    yield np.zeros(0) if problem.nominated_kw is None else ~np.isnan(problem.nominated_kw) * 1.0


def _of_real_homes(problem: Problem) -> Iterator[np.ndarray]:
    """The tiers are filled in once the budgets have been shared out."""
    sites, batteries = problem.fleet.sites, problem.fleet.batteries
    slots, dt, peak = len(problem.slots), problem.slots.step_h, problem.peak
    uniform = peak is None or (peak.counted is None and peak.turn is None)
    yield np.zeros((0, slots)) if peak is None or uniform else peak.charged(slots) * (1.0 + peak.month(slots))
    ends = np.column_stack([batteries.taper_soc, batteries.max_soc]) * batteries.capacity_kwh[:, None] / dt
    yield np.stack([ends, filling_kw(batteries)], axis=1) if batteries.tapers.any() else np.zeros((0, 2, 1))

    homes, solar = np.zeros((0, 5, slots)), np.zeros((0, 2, slots))
    if sites.has_home_terms.any() or problem.unbacked_kw is not None or problem.held is not None:
        envelope, held_kw = Envelope.of(problem), most_export_kw(sites, problem.load_kw, problem.pv_kw)
        pv_only_kw = np.where(sites.may_charge_from_grid[:, None] | (envelope.most_in_kw == 0), np.inf, 0)
        bounds_kw = held_kw, envelope.most_base_kw, envelope.most_out_kw, envelope.most_in_kw, pv_only_kw
        homes = np.minimum(np.stack(bounds_kw, axis=1), UNLIMITED)
    if problem.solar is not None:
        opening_kw = np.where(sites.export_only_solar[:, None], problem.solar.opening_kwh / dt, UNLIMITED)
        solar = np.stack([made_kw(problem), np.where(opens(problem.solar.day), opening_kw, -1)], axis=1)
    yield from (homes, solar, np.zeros((0, len(TIER_SIGNS), 3, slots)))


class Paths(NamedTuple):
    """The schedules of some sites."""

    energy: np.ndarray  # [battery, edge]
    regulation_kw: np.ndarray  # [battery, slot]
    reserve_kw: np.ndarray  # [battery, slot]
    curtailed_kw: np.ndarray  # [site, slot]

    @classmethod
    def empty(cls, sites: int, batteries: int, slots: int) -> "Paths":
        bands = np.zeros((batteries, slots)), np.zeros((batteries, slots))
        return cls(np.zeros((batteries, slots + 1)), *bands, np.zeros((sites, slots)))

    @classmethod
    def at_rest(cls, inputs: Inputs) -> "Paths":
        paths = cls.empty(len(inputs.net_kw), len(inputs.batteries), inputs.net_kw.shape[1])
        paths.energy[:] = inputs.resting_energy
        return paths

    def power_kw(self, inputs: Inputs) -> np.ndarray:
        """[battery, slot]"""
        change, batteries = np.diff(self.energy), inputs.batteries[:, None]
        if not (loses := batteries["running_loss"] > 0).any():
            return -change * np.where(change > 0, batteries["per_charge_efficiency"], batteries["discharge_efficiency"])
        runs = loses & (change != 0)
        change = change + batteries["running_loss"] * runs
        kw = -change * np.where(change > 0, batteries["per_charge_efficiency"], batteries["discharge_efficiency"])
        return np.where(runs & (kw == 0), 1e-12, kw)

    def at_meters_kw(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """[site, slot]: the grid power, and the PV that is cut."""
        uncut_kw = inputs.net_kw - np.add.reduceat(self.power_kw(inputs), inputs.first_battery[:-1])
        cut_kw = np.clip(self.curtailed_kw, 0, inputs.curtailable_kw)
        if len(inputs.homes):
            cut_kw = np.maximum(cut_kw, -inputs.homes[:, HELD_EXPORT] - uncut_kw)
        return uncut_kw + cut_kw, cut_kw


class Terms(NamedTuple):
    """What the rest of the fleet charges one site, as [quantity, slot], for an excess of `others_kw` plus its own use.

    While prices are being found, the price is `price + stiffness * excess`, and never below zero. In the repair, the
    price is charged on any excess above zero, and far more on any above `allowed_kw`. The price of a nomination
    has either sign, and in the repair it is charged on a miss either way.
    """

    others_kw: np.ndarray
    price: np.ndarray
    stiffness: np.ndarray  # [quantity]
    allowed_kw: np.ndarray
    stride_kw: np.ndarray  # [1]


class Mode(NamedTuple):
    """How a pass treats each site."""

    turn: int
    repairing: bool = False
    firmness: float = 0.0  # a factor on every stiffness
    width: float = 1.0  # the share of its window that a battery's knots cover, around its present schedule


class Scratch(NamedTuple):
    """Working memory for one site at a time."""

    stages: np.ndarray  # [slot] of STAGE
    value: np.ndarray  # [battery, edge, knot]: the cost to go
    bottom: np.ndarray  # [battery, edge]: the energy of the first knot
    spacing: np.ndarray  # [battery]
    moves: np.ndarray  # one of MOVES
    change: np.ndarray  # [battery, slot], of the blend's energy
    response: Paths
    blend: Paths
    use_kw: np.ndarray  # [quantity, slot], of the blend
    held_kw: np.ndarray  # [quantity, slot], of the site's present schedule
    terms: Terms

    @classmethod
    def of(cls, inputs: Inputs) -> "Scratch":
        slots, batteries = inputs.net_kw.shape[1], int(np.diff(inputs.first_battery).max())
        memory = np.zeros(MOVES.itemsize + 64, dtype=np.uint8)
        moves = memory[-memory.ctypes.data % 64 :][: MOVES.itemsize].view(MOVES)  # on a cache line
        moves["ahead"] = UNLIMITED  # a margin of KNOTS on either side stays so, and forbids moves off the grid
        others_kw, price = np.zeros((2, SOLD + 1, slots))
        return cls(
            np.zeros(slots, dtype=STAGE),
            np.zeros((batteries, slots + 1, KNOTS), dtype=np.float32),
            np.zeros((batteries, slots + 1)),
            np.zeros(batteries),
            moves,
            np.zeros((batteries, slots)),
            Paths.empty(1, batteries, slots),
            Paths.empty(1, batteries, slots),
            np.zeros((SOLD + 1, slots)),
            np.zeros((SOLD + 1, slots)),
            Terms(others_kw, price, np.zeros(SOLD + 1), np.zeros((4, slots)), np.full(1, UNLIMITED)),
        )
