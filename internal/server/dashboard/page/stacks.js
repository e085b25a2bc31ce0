// The chosen cell, one page of bins at a time, so that the cost does not grow with
// their number. By fragility, the bins are those of one chosen class.
import { byId, count, getJSON, plural, setOptions, size, svg } from "./dom.js";

const height = 220;
const margin = { left: 62, top: 8, bottom: 18 };
const chart = byId("stacks");
const [classInput, cellInput, fromInput] = ["class", "cell", "from"].map(byId);

// A text field cannot hold every cell (it drops line breaks), so the cell is kept here.
let cell = null; // null until there is a cell to begin with
let suggested = [];
let nextFrom = 0;
let latestRequest = 0;

const byCell = () => document.body.classList.contains("by-cell");
const pitch = () => (byCell() ? 34 : 26);
const pageSize = () => Math.max(1, Math.floor((chart.getBoundingClientRect().width - margin.left) / pitch()));

export const chosenCell = () => cell;
export const chosenClass = () => classInput.value;

export function chooseCell(ranked) {
  cell = cellInput.value = ranked.cell;
  classInput.value = ranked.class;
  showFrom(0);
}

// suggestCells takes the ranked cells. The first is shown until the user chooses.
export function suggestCells(ranked) {
  suggested = ranked.map((c) => c.cell);
  if (cell === null && ranked.length > 0) chooseCell(ranked[0]);
}

export function chooseClass(number) {
  if (byCell()) return;
  classInput.value = number;
  showFrom(0);
}

export function offerClasses(classes) {
  const before = classInput.value;
  setOptions(classInput, classes.map((c) => String(c.class)));
  const fullest = classes.reduce((best, c) => (c.bins > best.bins ? c : best), classes[0]);
  classInput.value = before || (fullest?.class ?? "");
}

function showFrom(bin) {
  fromInput.value = Math.max(0, bin);
  refreshStacks();
}

export async function refreshStacks() {
  if (classInput.value === "") return say("No class has an item yet.");
  const request = ++latestRequest;
  const query = new URLSearchParams({ cell: cell ?? "", from: fromInput.value, bins: pageSize() });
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

function say(text, more = false) {
  chart.replaceChildren();
  byId("cell-totals").replaceChildren();
  byId("stacks-note").textContent = text;
  byId("previous").disabled = !(fromInput.value > 0);
  byId("next").disabled = !more;
}

// withFreeBins puts the bins that a cell may still open among those in use, each at its number.
function withFreeBins(bins, totals) {
  const used = new Map(bins.map((bin) => [bin.bin, bin]));
  const end = Math.max(totals.max_bins ?? 0, bins.at(-1).bin + 1);
  const slots = [];
  for (let n = Number(fromInput.value); n < end && slots.length < pageSize(); n++) {
    slots.push(used.get(n) ?? { bin: n });
  }
  return { slots, hidden: slots.at(-1).bin < bins.at(-1).bin };
}

function draw({ bins, more, totals }) {
  if (bins.length === 0) return say(byCell() ? "This cell has no bin here." : "This class and cell have no bin here.");
  const { slots, hidden } = byCell() && totals.max_bins ? withFreeBins(bins, totals) : { slots: bins };
  nextFrom = slots.at(-1).bin + 1;
  const legend = byCell()
    ? "Each is drawn to its own limit, the fragility of its darker item. A dashed one is free."
    : "The line is a bin's limit: the fragility of its darker item.";
  say(`Bins ${count(slots[0].bin)} to ${count(nextFrom - 1)}. ${legend}`, more || hidden);
  if (byCell()) {
    const use = totals.max_bins
      ? `${count(totals.bins)} of ${plural(totals.max_bins, "bin")}`
      : plural(totals.bins, "bin");
    byId("cell-totals").textContent =
      `${use} in use, by ${plural(totals.live_items, "live item")}; ${count(totals.blocked)} blocked lately.`;
  }

  // One cell's limits span orders of magnitude, so by cell no scale would show them all.
  const most = Math.max(...bins.map((bin) => bin.limit));
  const y = (share) => height - margin.bottom - (height - margin.bottom - margin.top) * share;
  for (const [share, label] of [[0, "0"], [1, byCell() ? "full" : size(most)]]) {
    chart.append(svg("text", { x: margin.left - 8, y: y(share) + 4, "text-anchor": "end" }, label));
  }
  const labelEvery = Math.ceil((String(nextFrom).length * 8) / pitch());
  slots.forEach((bin, i) => {
    const x = margin.left + i * pitch();
    const width = pitch() - 5;
    if (i % labelEvery === 0) {
      chart.append(svg("text", { x: x + width / 2, y: height - 3, "text-anchor": "middle" }, String(bin.bin)));
    }
    const scale = byCell() ? (bin.limit ?? 1) : most;
    const block = (kind, from, to, tip) => {
      const [bottom, top] = [y(from / scale), y(to / scale)];
      const shape = { class: kind, x, width, y: top, height: Math.max(0, bottom - top) };
      chart.append(svg("rect", shape, svg("title", {}, tip)));
    };
    if (!bin.items) return block("free", 0, 1, `bin ${bin.bin} is free`);
    block("room", 0, bin.limit, `bin ${bin.bin}: load ${size(bin.load)} of ${size(bin.limit)}`);
    let load = 0;
    bin.items.forEach((item, n) => {
      block(n ? "item" : "item fragile", load, (load += item.w), `${item.id}\nw ${size(item.w)}, f ${size(item.f)}`);
    });
    if (bin.count > bin.items.length) {
      block("item rest", load, bin.load, `${count(bin.count - bin.items.length)} more items`);
    }
    chart.append(svg("path", { class: "limit", d: `M${x - 1} ${y(bin.limit / scale)}h${width + 2}` }));
  });
}

byId("chooser").addEventListener("submit", (event) => event.preventDefault());
classInput.addEventListener("change", () => showFrom(0));
cellInput.addEventListener("input", () => {
  cell = cellInput.value;
  showFrom(0);
});
fromInput.addEventListener("input", refreshStacks);
byId("next").addEventListener("click", () => showFrom(nextFrom));
byId("previous").addEventListener("click", () => showFrom(fromInput.value - pageSize()));
