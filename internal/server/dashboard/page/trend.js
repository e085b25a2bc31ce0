import { svg } from "./dom.js";

const compact = new Intl.NumberFormat("en", { notation: "compact" });
const margin = { left: 38, top: 10, bottom: 18 };
const gap = 6000; // samples are taken only while somebody looks, so those that are further apart are not joined

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 2, 3, 4, 6, 8, 10].find((multiple) => unit * multiple >= value);
}

// drawTrend draws fields of the history, the first solid and any second dashed.
export function drawTrend(chart, history, ...fields) {
  const { width, height } = chart.getBoundingClientRect();
  const end = history.at(-1).time;
  const span = Math.max(end - history[0].time, 10_000);
  const most = roundUp(Math.max(10, ...history.flatMap((point) => fields.map((field) => point[field]))));
  const x = (time) => width - ((width - margin.left) * (end - time)) / span;
  const y = (value) => height - margin.bottom - ((height - margin.bottom - margin.top) * value) / most;
  const line = (field) => history.map((point, i) => {
    const to = `${x(point.time)} ${y(point[field])}`;
    return i > 0 && point.time - history[i - 1].time < gap ? `L${to}` : `M${to}h0`;
  }).join("");
  chart.replaceChildren(
    ...[0, most / 2, most].flatMap((value) => [
      svg("path", { class: "grid", d: `M${margin.left} ${y(value)}H${width}` }),
      svg("text", { x: margin.left - 6, y: y(value) + 4, "text-anchor": "end" }, compact.format(value)),
    ]),
    svg("text", { x: margin.left, y: height - 2 }, `${Math.round(span / 1000)} s ago`),
    svg("text", { x: width, y: height - 2, "text-anchor": "end" }, "now"),
    ...fields.map((field, i) => svg("path", { class: i ? "line second" : "line", d: line(field) })),
  );
}
