// Draws the tracks with Plotly. Plotly reads markup in its text, so names go in captions of our own, above the plot.

import { PALETTE, byId, clock, colourOf, element, swatch } from "./panels.js";

const style = getComputedStyle(document.documentElement);
const GUTTER = parseFloat(style.getPropertyValue("--gutter"));
const EDGE = parseFloat(style.getPropertyValue("--edge"));
const AXIS_PIXELS = 28;
const CAPTION_PIXELS = 24;
const STRIP_PIXELS = 22;
const STRIP_GAP_PIXELS = 5;
const NARROWEST_NAMED_SPAN_PIXELS = 44;
const TICK_SPACING_PIXELS = 90;
const TICK_SECONDS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400];
const LEAST_HEART_RATE_RANGE = 10;
const SIGNAL_COLOUR = "#1f3a5f";
const HEART_COLOUR = "#b0306a";
const GRID_COLOUR = "#e9edf1";
const KERNEL_COLOURS = [[0, "#0072b2"], [0.5, "#ffffff"], [1, "#d55e00"]];
const CONFIG = { staticPlot: true };

// Draws `data` over `range`, and returns the lanes with their places in pixels.
export function drawChart(state, data, range, kernels) {
  const { clientWidth: width, clientHeight: height } = byId("chart");
  const lanes = placed(lanesOf(state, data, kernels), height - AXIS_PIXELS);
  const layout = {
    width,
    height,
    margin: { l: GUTTER, r: EDGE, t: 0, b: AXIS_PIXELS },
    showlegend: false,
    font: { family: "system-ui, sans-serif", size: 11, color: "#5d6b7a" },
    xaxis: { range: [...range], anchor: "free", position: 0, zeroline: false, showgrid: false, ...ticks(range, width) },
  };
  const traces = lanes.flatMap((lane, place) => {
    const number = place ? place + 1 : "";
    const domain = [lane.bottom, lane.top].map((pixels) => Math.max(0, 1 - pixels / (height - AXIS_PIXELS)));
    layout[`yaxis${number}`] = { domain, anchor: "x", zeroline: false, gridcolor: GRID_COLOUR, ...yAxis(lane, range) };
    return tracesOf(lane, state, range, yAxis(lane, range).range).map((trace) => ({ ...trace, yaxis: `y${number}` }));
  });
  Plotly.react("plot", traces, layout, CONFIG);
  byId("captions").replaceChildren(...lanes.flatMap((lane) => captionsOf(lane, range, width - GUTTER - EDGE)));
  return lanes;
}

// Draws the model's spans over the whole recording, and the labels in a thin band below them.
export function drawOverview(state, spans) {
  const { clientWidth: width, clientHeight: height } = byId("overview");
  const traces = [...boxes(spans.predicted, state, [0.3, 1], 0.45), ...boxes(spans.labelled, state, [0, 0.25], 1)];
  const layout = {
    width,
    height,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    showlegend: false,
    xaxis: { range: [...state.extent], visible: false },
    yaxis: { range: [0, 1], visible: false },
  };
  Plotly.react("overview-plot", traces, layout, CONFIG);
}

// Describes what a lane holds at a time.
export function readLane(lane, time) {
  if (lane.spans) {
    return lane.spans.filter((span) => span.start <= time && time < span.end).map((span) => span.name);
  }
  return (lane.series ?? []).flatMap(({ name, start, spacing, values }) => {
    const value = values[Math.round((time - start) / spacing)];
    return Number.isFinite(value) ? [`${name} ${Number(value.toPrecision(Math.abs(value) < 1000 ? 3 : 7))}`] : [];
  });
}

function lanesOf(state, data, kernels) {
  const hasLabels = state.choices.length > 0;
  const outputColours = state.is_mask ? [colourOf(1, state)] : PALETTE;
  const marked = (spans) => spans.filter((span) => !state.is_mask || span.code !== 0);
  return [
    { title: "Raw signal", weight: 3, series: data.raw, colours: [SIGNAL_COLOUR], shading: data.labelled },
    state.labels && { title: "Labels", spans: data.labelled },
    hasLabels && { title: "Model", spans: data.predicted },
    {
      title: data.beats.times.length ? "Filtered, with clean beats" : "Filtered",
      weight: 3,
      series: data.filtered,
      colours: [SIGNAL_COLOUR],
      shading: state.is_mask ? marked(data.predicted) : [],
      beats: data.beats,
    },
    data.outputs.length && {
      title: hasLabels ? "Probability" : "Output",
      weight: 1.6,
      series: data.outputs,
      colours: outputColours,
      isProbability: hasLabels,
      threshold: state.threshold,
      hasLegend: true,
    },
    data.heart_rate.length && {
      title: "Heart rate (bpm)",
      weight: 1.4,
      series: data.heart_rate,
      colours: [HEART_COLOUR],
      leastRange: LEAST_HEART_RATE_RANGE,
    },
    kernels && { title: kernels.advice ?? kernels.caption, weight: 3, kernels },
  ].filter(Boolean);
}

// Gives each lane a top and a bottom. Strips have a fixed height, and the other lanes share the rest by weight.
function placed(lanes, height) {
  const fixed = (lane) => (lane.spans ? STRIP_GAP_PIXELS + STRIP_PIXELS : CAPTION_PIXELS);
  const sum = (measure) => lanes.reduce((total, lane) => total + measure(lane), 0);
  const unit = Math.max(1, height - sum(fixed)) / sum((lane) => lane.weight ?? 0);
  let bottom = 0;
  return lanes.map((lane) => {
    const top = bottom + (lane.spans ? STRIP_GAP_PIXELS : CAPTION_PIXELS);
    bottom = top + (lane.spans ? STRIP_PIXELS : lane.weight * unit);
    return { ...lane, top, bottom };
  });
}

function ticks([start, end], width) {
  const least = ((end - start) * TICK_SPACING_PIXELS) / width;
  const step = TICK_SECONDS.find((seconds) => seconds >= least) ?? least;
  const tickvals = [];
  for (let count = Math.ceil(Math.max(0, start) / step); count * step <= end; count += 1) {
    tickvals.push(count * step);
  }
  const ticktext = tickvals.map((time) => clock(time, step < 1 ? 1 : 0));
  return { tickvals, ticktext, ticks: "outside", tickcolor: "#c3ccd6", showline: true, linecolor: "#c3ccd6" };
}

function yAxis(lane, [start, end]) {
  if (lane.spans) {
    return { range: [0, 1], visible: false };
  }
  if (lane.kernels) {
    const lengths = lane.kernels.lengths ?? [];
    const groups = [...new Set(lengths)];
    const tickvals = groups.map((taps) => (lengths.indexOf(taps) + lengths.lastIndexOf(taps)) / 2);
    const ticktext = groups.map((taps) => `${taps} taps`);
    return { range: [lengths.length - 0.5, -0.5], tickvals, ticktext, showgrid: false };
  }
  if (lane.isProbability) {
    return { range: [-0.04, 1.04], tickvals: [0, 0.5, 1] };
  }
  let [low, high] = [Infinity, -Infinity];
  for (const { start: first, spacing, values } of lane.series) {
    const [from, to] = [start, end].map((time) => Math.max(0, Math.round((time - first) / spacing)));
    for (const value of values.slice(from, to + 1).filter(Number.isFinite)) {
      [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  if (low > high) {
    return { range: [0, 1], visible: false };
  }
  const half = 0.55 * (Math.max(high - low, lane.leastRange ?? 0) || 1);
  return { range: [(low + high) / 2 - half, (low + high) / 2 + half], nticks: 4 };
}

function tracesOf(lane, state, range, heights) {
  // Plotly leaves out an axis that has no trace.
  const traces = [{ x: [], y: [] }];
  if (lane.spans) {
    const track = rectangles([[...range, ...heights]], "#f0f3f6", 1, 0);
    return [track, ...boxes(lane.spans, state, heights, 0.5)];
  }
  if (lane.kernels?.values) {
    const { start: x0, spacing: dx, values: z } = lane.kernels;
    return [{ type: "heatmap", x0, dx, z, zmin: -1, zmax: 1, colorscale: KERNEL_COLOURS, showscale: false }];
  }
  traces.push(...boxes((lane.shading ?? []).filter((span) => !span.share), state, heights, 0.13));
  if (Number.isFinite(lane.threshold)) {
    const line = { color: "#8a96a3", width: 1, dash: "dot" };
    traces.push({ x: [...range], y: [lane.threshold, lane.threshold], mode: "lines", line });
  }
  for (const [place, { start: x0, spacing: dx, values: y }] of (lane.series ?? []).entries()) {
    const line = { color: lane.colours[place % lane.colours.length], width: lane.shading ? 1 : 1.5 };
    traces.push({ x0, dx, y, mode: "lines", line });
  }
  if (lane.beats) {
    const marker = { color: HEART_COLOUR, size: 5 };
    traces.push({ x: lane.beats.times, y: lane.beats.values, mode: "markers", marker });
  }
  return traces;
}

// Gives a trace for each label. Spans that stand for shares of a bin are stacked.
function boxes(spans, state, [low, high], opacity) {
  const corners = new Map();
  const filled = new Map();
  for (const { start, end, code, share = 1 } of spans) {
    const below = filled.get(start) ?? 0;
    filled.set(start, below + share);
    if (!corners.has(code)) {
      corners.set(code, []);
    }
    corners.get(code).push([start, end, low + below * (high - low), low + (below + share) * (high - low)]);
  }
  // An outline keeps a short span visible from afar.
  const outline = spans.some((span) => span.share) ? 0 : 1;
  return [...corners].map(([code, each]) => rectangles(each, colourOf(code, state), opacity, outline));
}

function rectangles(corners, colour, opacity, outline) {
  return {
    x: corners.flatMap(([left, right]) => [left, left, right, right, left, null]),
    y: corners.flatMap(([, , low, high]) => [low, high, high, low, low, null]),
    mode: "lines",
    fill: "toself",
    fillcolor: colour + Math.round(255 * opacity).toString(16).padStart(2, "0"),
    line: { color: colour, width: opacity < 0.2 ? 0 : outline, simplify: false },
  };
}

function captionsOf(lane, [start, end], width) {
  const title = element("div", lane.title, lane.spans ? "strip" : "lane");
  title.style.top = `${lane.spans ? lane.top : lane.top - CAPTION_PIXELS + 8}px`;
  for (const [place, { name }] of (lane.hasLegend ? lane.series : []).entries()) {
    const entry = element("span", name);
    entry.prepend(swatch(lane.colours[place % lane.colours.length]));
    title.append(entry);
  }
  const pixels = (time) => (width * (Math.min(Math.max(time, start), end) - start)) / (end - start);
  const wide = (lane.spans ?? []).filter((span) => pixels(span.end) - pixels(span.start) > NARROWEST_NAMED_SPAN_PIXELS);
  const names = wide.map((span) => {
    const name = element("div", span.name, "span");
    name.style.top = `${lane.top}px`;
    name.style.left = `${GUTTER + pixels(span.start)}px`;
    name.style.width = `${pixels(span.end) - pixels(span.start)}px`;
    return name;
  });
  return [title, ...names];
}
