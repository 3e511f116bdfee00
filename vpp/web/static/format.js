// Words numbers with their units, and times by the fleet's clock. Null is unknown, and never 0.

export const fleet = { timezone: "UTC", currency: "USD" };

const known = (word) => (value, places = 0) => (value == null ? "unknown" : word(value, places));
const digits = (places) => ({ minimumFractionDigits: places, maximumFractionDigits: places });
const decimal = (value, places) => value.toLocaleString("en", { ...digits(places), signDisplay: "negative" });
const scaled = (unit) =>
  known((kilo) => (Math.abs(kilo) < 1000 ? `${decimal(kilo, 1)} k${unit}` : `${decimal(kilo / 1000, 2)} M${unit}`));

export const count = known((value) => decimal(value, 0));
export const power = scaled("W");
export const energy = scaled("Wh");
export const percent = known((share, places) => `${decimal(100 * share, places)}%`);
export const money = known((amount) => `${decimal(amount, 2)} ${fleet.currency}`);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const duration = known((seconds, places) => {
  if (seconds < 120) return `${decimal(seconds, places)} s`;
  return seconds < 7200 ? `${count(seconds / 60)} min` : `${count(seconds / 3600)} h`;
});

const flow = (positive, negative) =>
  known((kw) => (Math.abs(kw) < 0.05 ? power(0) : `${power(Math.abs(kw))} ${kw > 0 ? positive : negative}`));

export const batteryFlow = flow("discharge", "charge");
export const gridFlow = flow("import", "export");

/** Formats are kept, because making one costs far more than using it, and a chart has hundreds of times. */
function local(options) {
  const formats = {};
  return known((time) => {
    formats[fleet.timezone] ??= new Intl.DateTimeFormat("en-GB", { timeZone: fleet.timezone, ...options });
    return formats[fleet.timezone].format(new Date(time));
  });
}

const DAY = { day: "numeric", month: "short" };
const MINUTE = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };

export const day = local(DAY);
export const clock = local(MINUTE);
export const dayAndClock = local({ ...DAY, ...MINUTE });
export const instant = local({ ...DAY, ...MINUTE, second: "2-digit", timeZoneName: "short" });
