// The chosen class and cell, one page of bins at a time, so that the cost does
// not grow with their number.
import { byId, count, getJSON, setOptions, size, svg } from "./dom.js";

const pitch = 26;
const height = 220;
const margin = { left: 62, top: 8, bottom: 18 };
const chart = byId("stacks");
const [classInput, cellInput, fromInput] = ["class", "cell", "from"].map(byId);

// A text field cannot hold every cell (it drops line breaks), so the cell is kept here.
let cell = null; // null follows the class's fullest cell
let nextFrom = 0;
let latestRequest = 0;

const pageSize = () => Math.max(1, Math.floor((chart.getBoundingClientRect().width - margin.left) / pitch));

export const chosenClass = () => classInput.value;

export function chooseClass(number) {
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
  const ask = (name) =>
    getJSON(`api/bins?${new URLSearchParams({ class: classInput.value, cell: name, from: fromInput.value, bins: pageSize() })}`);
  try {
    let answer = await ask(cell ?? "");
    const cells = answer.cells ?? [];
    if (cell === null && cells.length > 0) answer = await ask(cells.reduce((a, b) => (b.bins > a.bins ? b : a)).cell);
    if (request !== latestRequest) return;
    setOptions(byId("cells"), cells.map((c) => c.cell));
    if (cell === null && document.activeElement !== cellInput) cellInput.value = answer.cell;
    draw(answer);
  } catch (error) {
    if (request === latestRequest) say(`The bins cannot be shown: ${error.message}`);
  }
}

function say(text, more = false) {
  chart.replaceChildren();
  byId("stacks-note").textContent = text;
  byId("previous").disabled = !(fromInput.value > 0);
  byId("next").disabled = !more;
}

function draw({ bins, more }) {
  if (bins.length === 0) return say("This class and cell have no bin here.");
  nextFrom = bins.at(-1).bin + 1;
  say(`Bins ${count(bins[0].bin)} to ${count(nextFrom - 1)}. The line is a bin's limit: the fragility of its darker item.`, more);
  const most = Math.max(...bins.map((bin) => bin.limit));
  const y = (value) => height - margin.bottom - (height - margin.bottom - margin.top) * (value / most);
  const labelEvery = Math.ceil((String(nextFrom).length * 8) / pitch);
  for (const value of [0, most]) {
    chart.append(svg("text", { x: margin.left - 8, y: y(value) + 4, "text-anchor": "end" }, value ? size(value) : "0"));
  }
  bins.forEach((bin, i) => {
    const x = margin.left + i * pitch;
    const width = pitch - 5;
    const block = (kind, from, to, tip) =>
      chart.append(svg("rect", { class: kind, x, width, y: y(to), height: Math.max(0, y(from) - y(to)) }, svg("title", {}, tip)));
    block("room", 0, bin.limit, `bin ${bin.bin}: load ${size(bin.load)} of ${size(bin.limit)}`);
    let load = 0;
    bin.items.forEach((item, n) => {
      block(n ? "item" : "item fragile", load, (load += item.w), `${item.id}\nw ${size(item.w)}, f ${size(item.f)}`);
    });
    if (bin.count > bin.items.length) block("item rest", load, bin.load, `${count(bin.count - bin.items.length)} more items`);
    chart.append(svg("path", { class: "limit", d: `M${x - 1} ${y(bin.limit)}h${width + 2}` }));
    if (i % labelEvery === 0) chart.append(svg("text", { x: x + width / 2, y: height - 3, "text-anchor": "middle" }, String(bin.bin)));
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
