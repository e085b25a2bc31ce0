// The busiest and the most blocked cells. Each links to its bins.
import { byId, cellName, clockTime, count, getJSON, html, patch } from "./dom.js";
import { chosen, linkTo } from "./place.js";
import { binsInUse, suggestCells } from "./stacks.js";

function cellRow(c) {
  const meter = c.max_bins ? [html("meter", { max: c.max_bins, value: c.bins, high: c.max_bins - 0.5 }), " "] : [];
  const link = html("a", { href: linkTo({ cell: c.cell, class: c.class }) }, cellName(c.cell));
  return html(
    "tr",
    { class: c.cell === chosen("cell") ? "chosen" : "" },
    html("td", { class: "name", title: c.cell }, link),
    html("td", { class: "number" }, count(c.live_items)),
    html("td", {}, ...meter, binsInUse(c)),
    html("td", { class: c.blocked ? "number budgeted bad" : "number budgeted" }, count(c.blocked)),
  );
}

let cells = { busiest: [], most_blocked: [] };

// cellBound returns the fewest bins that the cells could do with, or 0 if that is not known.
export const cellBound = () => cells.lower_bound ?? 0;

// showRanking keeps the cell that has the keyboard's focus in its row, whatever its rank has become.
function showRanking(table, ranked) {
  let rows = ranked.map(cellRow);
  const focused = table.querySelector("a:focus-visible")?.closest("tr");
  if (focused) {
    const isFocused = (row) => row.querySelector("a").href === focused.querySelector("a").href;
    const own = rows.find(isFocused) ?? focused.cloneNode(true);
    rows = rows.filter((row) => row !== own).toSpliced(focused.sectionRowIndex, 0, own);
  }
  patch(table, rows);
}

function showRows() {
  showRanking(byId("busiest"), cells.busiest);
  showRanking(byId("most-blocked"), cells.most_blocked);
}

export async function refreshCells() {
  try {
    cells = await getJSON("api/cells");
  } catch (error) {
    byId("busiest-note").textContent = `The cells cannot be ranked: ${error.message}`;
    return;
  }
  suggestCells([...cells.busiest, ...cells.most_blocked]);
  showRows();
  byId("busiest-note").textContent = cells.partial
    ? "Classes whose owners did not answer are left out."
    : cells.busiest.length ? "Choose a cell to see its bins." : "No cell has a live item.";
  const since = cells.blocked_since ? `since ${clockTime(cells.blocked_since)}` : "lately";
  byId("blocked-note").textContent = cells.most_blocked.length
    ? `Requests blocked ${since}, or in some classes for longer.`
    : `No request was blocked ${since}.`;
}

addEventListener("hashchange", showRows);
