// Keeps the span in view, fetches what it needs, and sends edits. The server holds the labels and their history.

import { ask, coalesced, tell } from "./api.js";
import { watchChart, watchOverview } from "./gestures.js";
import { UNLABELLED, byId, clock, colourOf, showBrushes, showError, showState } from "./panels.js";
import { drawChart, drawOverview, readLane } from "./plot.js";

const FIRST_SECONDS = 60;
const LIVE_SECONDS = 20;
const LEAST_SECONDS = 0.5;
const LIVE_REFRESH_MS = 150;
const KEY_ZOOM = 1.6;
const KEY_PAN = 0.25;
// This share of the view is also fetched on each side, so that a pan has something to show at once.
const MARGIN = 0.25;

let state = await ask("state");
let range = [0, LIVE_SECONDS];
let data = null;
let kernels = null;
let lanes = [];
let brush = UNLABELLED;
let isFramePending = false;
let edits = Promise.resolve();

const width = () => range[1] - range[0];
const timeAt = (share) => range[0] + share * width();
const wantsKernels = () => byId("kernels").getAttribute("aria-pressed") === "true";
const laneAt = (y) => lanes.find((lane) => lane.top <= y && y <= lane.bottom);

function draw() {
  if (isFramePending || !data) {
    return;
  }
  isFramePending = true;
  requestAnimationFrame(() => {
    isFramePending = false;
    lanes = drawChart(state, data, range, wantsKernels() ? kernels : null);
    const [first, last] = state.extent;
    byId("viewport").style.left = `${(100 * (range[0] - first)) / (last - first)}%`;
    byId("viewport").style.width = `${(100 * width()) / (last - first)}%`;
  });
}

const load = coalesced(async () => {
  const span = { start: timeAt(-MARGIN), end: timeAt(1 + MARGIN) };
  const bins = Math.round(byId("surface").clientWidth * (1 + 2 * MARGIN));
  data = await ask("signals", { ...span, bins, channel: byId("channel").selectedIndex });
  draw();
});

const loadKernels = coalesced(async () => {
  if (wantsKernels()) {
    kernels = await ask("kernels", { start: range[0], end: range[1] });
  }
  draw();
});

const loadOverview = coalesced(async () => {
  const [start, end] = state.extent;
  byId("overview").hidden = state.live;
  if (!state.live) {
    drawOverview(state, await ask("spans", { start, end, bins: 2 * byId("overview").clientWidth }));
  }
});

function show(start, seconds) {
  const [first, last] = state.extent;
  const shown = Math.min(Math.max(seconds, LEAST_SECONDS), last - first);
  // A live stream's view follows its end.
  const from = state.live ? last - shown : Math.min(Math.max(start, first), last - shown);
  range = [from, from + (state.live ? Math.max(shown, seconds) : shown)];
  draw();
  loadKernels();
  return load();
}

function zoom(factor, around = 0.5) {
  const seconds = Math.max(width() * factor, LEAST_SECONDS);
  show(timeAt(around) - around * seconds, seconds);
}

const pan = (share) => show(timeAt(share), width());
const centre = (time) => show(time - width() / 2, width());

// The view cannot centre on a span near either end, so steps go on from the last span that was asked for.
let visited = null;

async function visit(direction) {
  const isInView = visited !== null && range[0] <= visited && visited <= range[1];
  const time = isInView ? visited : range[direction === "next" ? 0 : 1];
  visited = (await ask("neighbours", { time }))[direction] ?? visited;
  if (visited !== null) {
    centre(visited);
  }
}

// Edits are sent one after another, so that an undo never overtakes what it should undo.
function edit(name, fields = {}) {
  edits = edits
    .then(async () => {
      state = await tell(name, { identity: state.identity, ...fields });
      showError("");
      showState(state);
      load();
      loadOverview();
    })
    .catch((error) => showError(`Not saved: ${error.message}`));
}

function choose(code) {
  brush = code;
  showBrushes(state, brush, choose);
}

function select(from, to) {
  const selection = byId("selection");
  selection.hidden = false;
  selection.style.left = `${100 * Math.min(from, to)}%`;
  selection.style.width = `${100 * Math.abs(to - from)}%`;
  selection.style.background = colourOf(brush, state);
}

function click({ x, y }) {
  const time = timeAt(x);
  const span = laneAt(y)?.spans?.find((each) => !each.share && each.start <= time && time < each.end);
  if (span) {
    edit("draw", { start: span.start, end: span.end, code: brush });
  }
}

function hover(place) {
  byId("cursor").hidden = !place;
  if (place) {
    const [time, lane] = [timeAt(place.x), laneAt(place.y)];
    byId("cursor").style.left = `${100 * place.x}%`;
    byId("readout").textContent = [clock(time, 2), ...(lane ? readLane(lane, time) : [])].join(" · ");
    byId("readout").style.transform = `translateX(${-100 * place.x}%)`;
  }
}

async function quit() {
  await edits;
  await tell("quit", { identity: state.identity });
  document.body.textContent = "smolk view has ended, and everything is saved. You can close this tab.";
  document.body.style.padding = "2em";
  ending.abort();
}

const BUTTONS = {
  accept: () => edit("accept", { start: range[0], end: range[1] }),
  undo: () => edit("undo"),
  redo: () => edit("redo"),
  previous: () => visit("previous"),
  next: () => visit("next"),
  whole: () => show(-Infinity, Infinity),
  kernels: () => {
    byId("kernels").setAttribute("aria-pressed", !wantsKernels());
    loadKernels();
  },
  copy: () => navigator.clipboard.writeText(state.labels.command),
  stop: () => tell("stop", { identity: state.identity }),
  quit,
};

function press(id) {
  if (byId(id).offsetParent) {
    BUTTONS[id]();
  }
}

const KEYS = {
  a: () => press("accept"),
  z: (event) => press(event.shiftKey ? "redo" : "undo"),
  y: () => press("redo"),
  p: () => press("previous"),
  n: () => press("next"),
  w: () => press("whole"),
  k: () => press("kernels"),
  e: () => choose(UNLABELLED),
  "+": () => zoom(1 / KEY_ZOOM),
  "=": () => zoom(1 / KEY_ZOOM),
  "-": () => zoom(KEY_ZOOM),
  arrowleft: () => pan(-KEY_PAN),
  arrowright: () => pan(KEY_PAN),
  pageup: () => pan(-1),
  pagedown: () => pan(1),
  home: () => centre(-Infinity),
  end: () => centre(Infinity),
};

function handleKey(event) {
  const key = event.key.toLowerCase();
  const isTheBrowsers = event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z" && key !== "y");
  if (isTheBrowsers || !data || event.target instanceof HTMLSelectElement) {
    return;
  }
  const choice = /^[1-9]$/.test(key) && state.choices[key - 1];
  if (choice) {
    choose(choice.code);
  } else if (Object.hasOwn(KEYS, key)) {
    event.preventDefault();
    KEYS[key](event);
  }
}

async function followStream() {
  while (state.live && !ending.signal.aborted) {
    showState(state);
    if (state.extent) {
      loadOverview();
      await show(0, width());
    }
    await new Promise((resolve) => setTimeout(resolve, LIVE_REFRESH_MS));
    state = await ask("state");
  }
}

const ending = new AbortController();
const { signal } = ending;
addEventListener("unhandledrejection", (event) => showError(event.reason.message), { signal });
addEventListener("keydown", handleKey, { signal });
for (const [id, action] of Object.entries(BUTTONS)) {
  byId(id).onclick = action;
}
byId("channel").onchange = load;
watchChart(byId("surface"), {
  canDraw: () => Boolean(state.labels),
  draw: (from, to) => edit("draw", { start: timeAt(Math.min(from, to)), end: timeAt(Math.max(from, to)), code: brush }),
  cancel: () => (byId("selection").hidden = true),
  select,
  click,
  hover,
  pan,
  zoom,
});
watchOverview(byId("overview-surface"), (share) => centre(share * state.extent[1]));

await followStream();
data = null;
showState(state);
choose(state.choices[state.is_mask ? 1 : 0]?.code ?? UNLABELLED);
await show(0, FIRST_SECONDS);
const resizing = new ResizeObserver(() => {
  draw();
  loadOverview();
});
resizing.observe(byId("chart"));
signal.onabort = () => resizing.disconnect();
