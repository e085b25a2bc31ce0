// Everything on the page is built from nodes, never from markup, so an id or a
// cell is only ever text.

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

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
