// The busiest and the most blocked cells. A click on one shows its bins.
import { byId, count, getJSON, html } from "./dom.js";
import { chooseCell, chosenCell, suggestCells } from "./stacks.js";

function cellRow(c) {
  const bins = c.max_bins
    ? [html("meter", { max: c.max_bins, value: c.bins, high: c.max_bins - 0.5 }),
       ` ${count(c.bins)} of ${count(c.max_bins)}`]
    : [count(c.bins)];
  const row = html(
    "tr",
    { class: c.cell === chosenCell() ? "chosen" : "" },
    html("td", { class: "name", title: c.cell }, c.cell === "" ? html("em", {}, "no cell") : html("bdi", {}, c.cell)),
    html("td", { class: "number" }, count(c.live_items)),
    html("td", {}, ...bins),
    html("td", { class: c.blocked ? "number budgeted bad" : "number budgeted" }, count(c.blocked)),
  );
  row.addEventListener("pointerdown", () => {
    for (const other of document.querySelectorAll(".cells .chosen")) other.classList.remove("chosen");
    row.classList.add("chosen");
    chooseCell(c);
  });
  return row;
}

let bound = 0;

// cellBound returns the fewest bins that the cells could do with, or 0 if that is not known.
export const cellBound = () => bound;

export async function refreshCells() {
  let cells;
  try {
    cells = await getJSON("api/cells");
  } catch (error) {
    byId("busiest-note").textContent = `The cells cannot be ranked: ${error.message}`;
    return;
  }
  bound = cells.lower_bound ?? 0;
  suggestCells([...cells.busiest, ...cells.most_blocked]);
  byId("busiest").replaceChildren(...cells.busiest.map(cellRow));
  byId("most-blocked").replaceChildren(...cells.most_blocked.map(cellRow));
  byId("busiest-note").textContent = cells.partial
    ? "Classes whose owners did not answer are left out."
    : cells.busiest.length ? "Choose a cell to see its bins." : "No cell has a live item.";
  byId("blocked-note").textContent =
    `${cells.most_blocked.length ? "Requests" : "No request was"} blocked in the last 5 to 10 minutes.`;
}
