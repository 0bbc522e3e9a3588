// Fills in the text and buttons around the plot. Names come from files, so they are only ever set as text.

export const UNLABELLED = -1;
// Okabe and Ito's colours, which stay apart for colour-blind readers.
export const PALETTE = ["#009e73", "#d55e00", "#0072b2", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31"];
const OTHER_COLOURS = { "-1": "#c3ccd6", "-2": "#8a96a3", "-3": "#8a96a3", "-4": "#e0c200" };
const SEVERAL_LABELS_COLOUR = "#5b5bd6";
const SCORE_NAMES = { dice: "DICE", sensitivity: "sensitivity", specificity: "specificity", agreement: "agreement" };

export const byId = (id) => document.getElementById(id);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function swatch(colour) {
  const square = element("i", "", "swatch");
  square.style.background = colour;
  return square;
}

export function colourOf(code, state) {
  const place = state.choices.findIndex((choice) => choice.code === code);
  if (place < 0) {
    return OTHER_COLOURS[code] ?? SEVERAL_LABELS_COLOUR;
  }
  return PALETTE[place % PALETTE.length];
}

// Writes seconds as m:ss or h:mm:ss.
export function clock(seconds, decimals = 0) {
  const rounded = Number(Math.max(0, seconds).toFixed(decimals));
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  const minutes = Math.floor(rounded / 60);
  if (minutes < 60) {
    return `${minutes}:${rest}`;
  }
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

export function showError(message) {
  byId("error").textContent = message;
  byId("error").hidden = !message;
}

export function showState(state) {
  const labels = state.labels;
  document.title = `${state.title} · smolk view`;
  byId("title").textContent = state.title;
  byId("remarks").textContent = state.remarks.join(" ");
  byId("hints").textContent = state.hints?.join(" ");
  byId("hints").hidden = !state.hints?.length;
  byId("stop").hidden = !(state.live && state.extent);
  byId("tools").hidden = state.live;
  byId("kernels").hidden = !state.has_kernels;
  for (const id of ["editing", "next-step", "help", "previous", "next"]) {
    byId(id).hidden = !labels;
  }
  showChannels(state.channels ?? []);
  if (labels) {
    showLabels(labels);
  }
}

export function showBrushes(state, chosen, choose) {
  const brushes = [...state.choices, { code: UNLABELLED, name: "Erase" }];
  const buttons = brushes.map(({ code, name }, place) => {
    const button = element("button", `${name} `);
    button.prepend(swatch(colourOf(code, state)));
    if (code === UNLABELLED || place < 9) {
      button.append(element("kbd", code === UNLABELLED ? "E" : place + 1));
    }
    button.setAttribute("aria-pressed", code === chosen);
    button.onclick = () => choose(code);
    return button;
  });
  byId("brushes").replaceChildren(...buttons);
}

function showChannels(names) {
  const select = byId("channel");
  select.hidden = names.length < 2;
  if (select.length !== names.length) {
    select.replaceChildren(...names.map((name) => element("option", name)));
  }
}

function showLabels(labels) {
  const figures = [["labelled", clock(labels.labelled_seconds), "labelled"]];
  for (const [key, name] of Object.entries(SCORE_NAMES)) {
    if (key in labels.scores) {
      figures.push([name, labels.scores[key]?.toFixed(3) ?? "–", key]);
    }
  }
  const boxes = figures.map(([name, value, key]) => {
    const box = element("div", "");
    box.append(element("dt", name), Object.assign(element("dd", value), { id: key }));
    return box;
  });
  byId("scores").replaceChildren(...boxes);
  byId("undo").disabled = !labels.can_undo;
  byId("redo").disabled = !labels.can_redo;
  byId("heading").textContent = labels.heading;
  byId("command").textContent = labels.command;
  const saved = labels.is_saved ? `Saved in ${labels.path}.` : `Labels will be saved in ${labels.path}.`;
  byId("saved").textContent = labels.kept_copy ? `${saved} The earlier file is kept as ${labels.kept_copy}.` : saved;
}
