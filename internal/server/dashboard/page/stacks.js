// The chosen cell, one page of bins at a time, so that the cost does not grow with
// their number. By fragility, the bins are those of one chosen class.
import { byCell, byId, clockTime, count, getJSON, patch, plural, setOptions, size, svg } from "./dom.js";
import { choose, chosen } from "./place.js";
import { showUsers } from "./users.js";

const height = 220;
const margin = { left: 62, top: 8, bottom: 18 };
const chart = byId("stacks");
const [classInput, cellInput, fromInput] = ["class", "cell", "from"].map(byId);

let suggested = [];
let nextFrom = 0;
let latestRequest = 0;

const pitch = () => (byCell() ? 34 : 26);
const pageSize = () => Math.max(1, Math.floor((chart.getBoundingClientRect().width - margin.left) / pitch()));
const from = () => Number(chosen("from"));

export const chosenClass = () => classInput.value;

// binsInUse counts apart those that a lowered budget has closed.
export function binsInUse({ bins, max_bins, closed = 0 }) {
  if (!max_bins) return count(bins);
  return `${count(bins - closed)} of ${count(max_bins)}${closed ? `, and ${count(closed)} closed` : ""}`;
}

// suggestCells takes the ranked cells. The first is shown until the user chooses.
export function suggestCells(ranked) {
  suggested = ranked.map((c) => c.cell);
  if (chosen("cell") === null && ranked.length > 0) choose({ cell: ranked[0].cell, class: chosen("class") ?? ranked[0].class });
}

export function offerClasses(classes) {
  const numbers = classes.map((c) => String(c.class));
  const before = [chosen("class"), classInput.value].find((number) => numbers.includes(number));
  const fullest = classes.reduce((best, c) => (c.bins > best.bins ? c : best), classes[0]);
  setOptions(classInput, numbers);
  classInput.value = before ?? fullest?.class ?? "";
}

// showPlace fills in the fields, but for any that is being typed in.
function showPlace(typedIn) {
  if (chosen("class") !== null && !byCell()) classInput.value = chosen("class");
  if (typedIn !== cellInput) cellInput.value = chosen("cell") ?? "";
  if (typedIn !== fromInput) fromInput.value = chosen("from") ?? 0;
}

export async function refreshStacks() {
  const request = ++latestRequest;
  if (classInput.value === "") return say("No class has an item yet.");
  if (!/^\d{1,9}$/.test(chosen("from") ?? 0)) return say("From bin must be a whole number, 0 or more.");
  const query = new URLSearchParams({ cell: chosen("cell") ?? "", from: from(), bins: pageSize() });
  if (!byCell()) query.set("class", classInput.value);
  try {
    const answer = await getJSON(`api/bins?${query}`);
    if (request !== latestRequest) return;
    classInput.value = answer.class;
    setOptions(byId("cells"), [...new Set([...suggested, ...(answer.cells ?? []).map((c) => c.cell)])]);
    draw(answer);
  } catch (error) {
    if (request === latestRequest) say(`The bins cannot be shown: ${error.message}`);
  }
}

// A button that is disabled outright would lose the focus.
function say(note, { more = false, totals = "", shapes = [], bins = [] } = {}) {
  patch(chart, shapes);
  showUsers(bins);
  byId("cell-totals").textContent = totals;
  byId("stacks-note").textContent = note;
  byId("previous").ariaDisabled = !(from() > 0);
  byId("next").ariaDisabled = !more;
}

// withEmptyBins puts the empty bins among those in use, each at its number.
function withEmptyBins(bins, budget) {
  const used = new Map(bins.map((bin) => [bin.bin, bin]));
  const end = Math.max(budget, bins.at(-1).bin + 1);
  const slots = [];
  for (let n = from(); n < end && slots.length < pageSize(); n++) {
    slots.push({ bin: n, ...used.get(n), closed: n >= budget });
  }
  return { slots, hidden: slots.at(-1).bin < bins.at(-1).bin };
}

function describe({ totals, blocked_since }) {
  const since = blocked_since ? `since ${clockTime(blocked_since)}` : "lately";
  return `Bins in use: ${binsInUse(totals)}. ${plural(totals.live_items, "live item")}; ${count(totals.blocked)} blocked ${since}.`;
}

function draw(answer) {
  const { bins, more, totals } = answer;
  if (bins.length === 0) return say(byCell() ? "This cell has no bin here." : "This class and cell have no bin here.");
  const { slots, hidden } = byCell() && totals.max_bins ? withEmptyBins(bins, totals.max_bins) : { slots: bins };
  nextFrom = slots.at(-1).bin + 1;
  let legend = byCell()
    ? "Each is drawn to its own limit, the fragility of its darker item. A dashed one is free."
    : "The line is a bin's limit: the fragility of its darker item.";
  if (slots.at(-1).closed) legend += " Those with a cross are closed, since they are above the budget.";
  say(`Bins ${count(slots[0].bin)} to ${count(nextFrom - 1)}. ${legend}`, {
    more: more || hidden,
    totals: byCell() ? describe(answer) : "",
    shapes: shapesOf(slots),
    bins: slots.filter((bin) => bin.items),
  });
}

function shapesOf(slots) {
  // One cell's limits span orders of magnitude, so by cell no scale would show them all.
  const most = Math.max(...slots.map((bin) => bin.limit ?? 0));
  const y = (share) => height - margin.bottom - (height - margin.bottom - margin.top) * share;
  const shapes = [[0, "0"], [1, byCell() ? "full" : size(most)]].map(([share, label]) =>
    svg("text", { x: margin.left - 8, y: y(share) + 4, "text-anchor": "end" }, label));
  const labelEvery = Math.ceil((String(nextFrom).length * 8) / pitch());
  slots.forEach((bin, i) => {
    const x = margin.left + i * pitch();
    const width = pitch() - 5;
    const label = (text, y) => shapes.push(svg("text", { x: x + width / 2, y, "text-anchor": "middle" }, text));
    if (i % labelEvery === 0) label(String(bin.bin), height - 3);
    const scale = byCell() ? (bin.limit ?? 1) : most;
    const block = (kind, from, to, tip) => {
      const [bottom, top] = [y(from / scale), y(to / scale)];
      const shape = { class: kind, "data-bin": bin.bin, x, width, y: top, height: Math.max(0, bottom - top) };
      shapes.push(svg("rect", shape, svg("title", {}, tip)));
    };
    const state = bin.closed ? "closed" : "free";
    if (bin.items) {
      block("room", 0, bin.limit, `bin ${bin.bin}: load ${size(bin.load)} of ${size(bin.limit)}`);
      let load = 0;
      bin.items.forEach((item, n) => {
        block(n ? "item" : "item fragile", load, (load += item.w), `${item.id}\nw ${size(item.w)}, f ${size(item.f)}`);
      });
      if (bin.count > bin.items.length) {
        block("item rest", load, bin.load, `${count(bin.count - bin.items.length)} more items`);
      }
      shapes.push(svg("path", { class: "limit", d: `M${x - 1} ${y(bin.limit / scale)}h${width + 2}` }));
    } else {
      block(state, 0, 1, `bin ${bin.bin} is ${state}`);
    }
    if (bin.closed) shapes.push(svg("path", { class: "cross", d: `M${x + width / 2 - 6} ${y(1) + 8}l12 12m0 -12l-12 12` }));
  });
  return shapes;
}

function turnPage(button, first) {
  button.addEventListener("click", () => button.ariaDisabled === "true" || choose({ from: Math.max(0, first()) }));
}

byId("chooser").addEventListener("submit", (event) => event.preventDefault());
classInput.addEventListener("change", () => choose({ class: classInput.value, from: null }));
cellInput.addEventListener("input", () => choose({ cell: cellInput.value, from: null }));
fromInput.addEventListener("input", () => choose({ from: fromInput.validity.badInput ? "?" : fromInput.value || null }));
chart.addEventListener("click", ({ target }) => target.dataset.bin && choose({ bin: target.dataset.bin }));
turnPage(byId("next"), () => nextFrom);
turnPage(byId("previous"), () => from() - pageSize());
addEventListener("hashchange", (event) => {
  showPlace(event.isTrusted ? null : document.activeElement); // the browser's own, as after Back, is not from typing
  refreshStacks();
});
showPlace();
