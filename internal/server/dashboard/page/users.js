// Users as text: the search for one by its id, and the list of those in a bin.
import { byCell, byId, cellName, count, getJSON, html, patch, plural, setOptions, size } from "./dom.js";
import { choose, chosen, linkTo } from "./place.js";

const binInput = byId("bin");

async function find(event) {
  event.preventDefault();
  let id = byId("user").value;
  const search = () => getJSON(`api/find?${new URLSearchParams({ id })}`);
  const say = (...nodes) => byId("found").replaceChildren(...nodes);
  let found;
  try {
    found = await search();
    if (found.bins.length === 0 && id.trim() && id !== id.trim()) { // the spaces were only pasted
      id = id.trim();
      found = await search();
    }
  } catch (error) {
    return say(`The search has failed: ${error.message}`);
  }
  if (found.bins.length === 0) return say("No live item has this id.");
  const places = found.bins.map((b) => ({ cell: b.cell, class: b.class, from: b.bin, bin: b.bin, id }));
  const inClass = (place) => (byCell() ? "" : `, in class ${place.class}`);
  const link = (place) => html("a", { href: linkTo(place) }, `bin ${place.bin} of `, cellName(place.cell), inClass(place));
  say("It is in ", ...places.flatMap((place, i) => [i ? ", " : "", link(place)]), found.more ? ", and more." : ".");
  choose(places[0]);
}

function userRow(item) {
  const number = (x) => html("td", { class: "number" }, size(x));
  const id = html("td", { class: "id" }, html("bdi", {}, item.id));
  return html("tr", { class: item.id === chosen("id") ? "chosen" : "" }, id, number(item.w), number(item.f));
}

// showUsers is given the bins that are drawn, and lists the items of the chosen one.
export function showUsers(bins) {
  byId("users-part").hidden = bins.length === 0;
  if (bins.length === 0) return;
  const bin = bins.find((b) => String(b.bin) === chosen("bin")) ?? bins[0];
  setOptions(binInput, bins.map((b) => String(b.bin)));
  if (binInput.value !== String(bin.bin)) binInput.value = bin.bin;
  const rest = bin.count > bin.items.length ? ` Only ${count(bin.items.length)} are listed.` : "";
  byId("users-note").textContent =
    `${plural(bin.count, "item")}, with a load of ${size(bin.load)} under a limit of ${size(bin.limit)}.${rest}`;
  patch(byId("users"), bin.items.map(userRow));
}

byId("finder").addEventListener("submit", find);
binInput.addEventListener("change", () => choose({ bin: binInput.value }));
