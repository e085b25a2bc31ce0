// Everything on the page is built from nodes, never from markup, so an id or a
// cell is only ever text.

export const byId = (id) => document.getElementById(id);

export const byCell = () => document.body.classList.contains("by-cell");

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const cellName = (cell) => (cell === "" ? html("em", {}, "no cell") : html("bdi", {}, cell));

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
export const count = (n) => whole.format(n);

export const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;

export const size = (x) => (x >= 1e-3 && x < 1e6 ? String(Number(x.toPrecision(4))) : x.toExponential(2));

export async function getJSON(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// setOptions leaves a list alone unless it has changed, since that would close it.
export function setOptions(list, values) {
  const present = [...list.options].map((option) => option.value);
  if (present.length === values.length && values.every((value, i) => value === present[i])) return;
  list.replaceChildren(...values.map((value) => html("option", { value }, value)));
}

export const clockTime = (time) => new Date(time).toLocaleTimeString();

// patch makes a node's children like the given ones. It changes them in place where it can, so that
// the focus, a selection and a click that has begun all outlast a refresh.
export function patch(parent, children) {
  children.forEach((next, i) => {
    const old = parent.childNodes[i];
    if (!old) return parent.append(next);
    if (old.isEqualNode(next)) return;
    if (old.nodeName !== next.nodeName || !old.attributes) return old.replaceWith(next);
    for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of next.attributes) old.setAttribute(name, value);
    patch(old, [...next.childNodes]);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}
