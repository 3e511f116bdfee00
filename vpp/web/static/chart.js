// Draws series over local time with Plotly.

import { h, show } from "./dom.js";
import { clock, day, fleet, instant } from "./format.js";
import { card } from "./parts.js";

const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440];
const TICK_PIXELS = 75;

let loading;

/** Plotly is large, so the figures in words do not wait for it. */
function loadPlotly() {
  loading ??= new Promise((onload, onerror) => {
    document.head.append(h("script", { src: "plotly.min.js", onload, onerror }));
  }).catch(() => (loading = null));
  return loading;
}

/** Plotly reads tags in its text. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const theme = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** A series has a `name`, `values` and a `colour` (a place in the palette), and may be `dashed`, `filled` or `thick`. */
export function chart(title, note) {
  const plot = h("div.plot", { role: "img", "aria-label": `Chart: ${title}` });
  const caption = h("p.muted", note);
  let drawn;

  async function draw(figure) {
    if (!(await loadPlotly())) return show(caption, "The charts' script could not be loaded.");
    const look = JSON.stringify([figure, plot.clientWidth, theme("card")]);
    if (look === drawn || !plot.isConnected) return;
    drawn = look;
    show(caption, note);
    const labels = figure.time.map(instant);
    const traces = figure.series.map((series) => trace(series, labels, figure.shape));
    await Plotly.react(plot, traces, layout(figure, labels, plot.clientWidth), { displayModeBar: false });
  }

  return { element: card(title, caption, plot), draw };
}

function trace({ name, values, colour, dashed, filled, thick }, labels, shape = "hv") {
  const palette = theme("series").split(" ");
  const color = palette[colour % palette.length];
  return {
    name: plain(name),
    x: labels,
    y: values,
    mode: "lines",
    showlegend: !thick, // on a phone a longer legend leaves no room for the lines
    line: { shape, color, width: thick ? 6 : filled ? 1.5 : 2, dash: dashed ? "3px,3px" : "solid" },
    ...(filled && { fill: "tozeroy", fillcolor: `${color}30` }),
  };
}

function layout({ time, unit, now, range, shaded }, labels, width) {
  const [muted, line] = [theme("muted"), theme("line")];
  const axis = { fixedrange: true, automargin: true, gridcolor: line, zerolinecolor: line };
  const x = (Date.parse(now) - Date.parse(time[0])) / (Date.parse(time[1]) - Date.parse(time[0]));
  const nowLine = { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: muted, width: 1 } };
  return {
    width,
    margin: { l: 52, r: 16, t: 28, b: 44 },
    paper_bgcolor: theme("card"),
    plot_bgcolor: theme("card"),
    font: { family: "system-ui, sans-serif", color: muted },
    hovermode: "x unified",
    hoverlabel: { namelength: -1 },
    uirevision: "kept",
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
    shapes: [...(shaded ? shades(shaded, `${muted}28`) : []), ...(Number.isFinite(x) ? [nowLine] : [])],
    // Time runs evenly and is only labelled by the local clock, so a clock change neither folds nor tears a line.
    xaxis: {
      ...axis,
      ...ticks(time, width),
      type: "category",
      categoryarray: labels,
      range: [0, labels.length - 1],
      title: { text: `Time (${plain(fleet.timezone)})`, standoff: 6 },
    },
    yaxis: { ...axis, range, rangemode: "tozero", hoverformat: ",.3~f", title: { text: plain(unit), standoff: 6 } },
  };
}

/** One rectangle for each run of intervals in which `during` holds. */
function shades({ name, during }, fillcolor) {
  const starts = [...during.keys()].filter((n) => during[n] && !during[n - 1]);
  const style = { type: "rect", yref: "paper", y0: 0, y1: 1, fillcolor, line: { width: 0 }, layer: "below" };
  const end = (start) => [...during, false].indexOf(false, start);
  return starts.map((x0, n) => ({ ...style, x0, x1: end(x0), name, legendgroup: name, showlegend: n === 0 }));
}

function ticks(time, width) {
  const spanMinutes = (Date.parse(time.at(-1)) - Date.parse(time[0])) / 60_000;
  const every = TICK_MINUTES.find((minutes) => spanMinutes / minutes <= width / TICK_PIXELS - 1) ?? 1440;
  const clocks = time.map(clock);
  const rounds = clocks.map((text) => Math.floor((60 * text.slice(0, 2) + Number(text.slice(3))) / every));
  const tickvals = [...time.keys()].filter((n) => n > 0 && (rounds[n] !== rounds[n - 1] || clocks[n] < clocks[n - 1]));
  return { tickvals, tickangle: 0, ticktext: tickvals.map((n) => (clocks[n] === "00:00" ? day(time[n]) : clocks[n])) };
}
