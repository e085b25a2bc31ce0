import { cellBound, refreshCells } from "./cells.js";
import { byCell, byId, clockTime, count, getJSON, html, patch, plural, size } from "./dom.js";
import { chosen, linkTo } from "./place.js";
import { chosenClass, offerClasses, refreshStacks } from "./stacks.js";
import { drawTrend } from "./trend.js";

const say = (id, text) => patch(byId(id), text ? [new Text(text)] : []);
const failing = (duty) => duty.state === "unserved" || duty.state === "stopped" || duty.problem;

function alertOf(text, stale) {
  say("alert", text);
  byId("alert").hidden = !text;
  document.body.classList.toggle("stale", stale);
}

function problems(status) {
  const duties = [["The partitioner", status.partitioner], ...status.classes.map((c) => [`Class ${c.class}`, c])];
  const lines = duties.filter(([, duty]) => failing(duty))
    .map(([name, duty]) => `${name}: ${duty.problem ?? "no worker serves it."}`);
  if (status.disk) lines.unshift(status.disk);
  if (status.refusing.length) lines.push(`Overload: calls are refused or held up on ${status.refusing.join(", ")}.`);
  else if (status.overloaded) lines.push(`Overload: requests wait ${status.oldest_wait_seconds.toFixed(1)} s.`);
  if (status.clock_stopped) lines.push("The ttl is paused, so nothing expires in some or all classes.");
  lines.push(...status.hazards, ...Object.entries(status.problems ?? {}).map(([node, text]) => `Worker ${node}: ${text}.`));
  lines.push(...status.consumers.filter((c) => c.retention_used >= 0.5)
    .map((c) => `Retention may overtake the consumer ${c.name}.`));
  lines.push(...status.silent.map((node) => `Worker ${node} has lost its lease, but may still be taking calls.`));
  return lines.length > 4 ? [...lines.slice(0, 3), `And ${lines.length - 3} more.`] : lines;
}

function classRow(c) {
  const number = (n) => html("td", { class: "number" }, count(n));
  const owner = c.state === "active" ? c.owner : `${c.owner} ${c.state}`;
  // By cell, the cell decides the class.
  const link = byCell() ? String(c.class) : html("a", { href: linkTo({ cell: chosen("cell"), class: c.class }) }, String(c.class));
  return html(
    "tr",
    { class: String(c.class) === chosenClass() ? "chosen" : "" },
    html("td", { class: "number" }, link),
    html("td", { class: "by-fragility" }, `${size(c.min_fragility)} to ${size(c.max_fragility)}`),
    html("td", { class: failing(c) ? "bad" : "" }, owner),
    ...[c.live_items, c.bins, c.rate, c.lag].map(number),
  );
}

function workerEntry([node, share]) {
  return html("li", {}, node, " ", html("meter", { value: share, high: 0.8, optimum: 0 }), ` ${count(100 * share)}%`);
}

function consumerRow(c) {
  const used = html("meter", { value: c.retention_used, high: 0.5, optimum: 0 });
  return html(
    "tr",
    {},
    html("td", {}, c.name),
    html("td", {}, c.kind),
    html("td", { class: "number" }, plural(c.behind, c.kind === "jetstream" ? "frame" : "event")),
    html("td", { class: "number" }, `${count(c.seconds)} s`),
    html("td", {}, used, ` ${count(100 * c.retention_used)}%`),
  );
}

function rejectionEntry(r) {
  const who = [r.id && ["id ", html("bdi", {}, r.id)], r.cell && [" in cell ", html("bdi", {}, r.cell)]]
    .filter(Boolean).flat();
  const detail = html("p", { class: "note" }, `${clockTime(r.time)} · ${r.detail}`);
  return html("li", {}, html("strong", { class: "bad" }, r.reason), " ", ...who, detail);
}

// By cell, the bound comes with the ranking of the cells.
function showBound({ bins, lower_bound, rules }) {
  const note = rules.classify_by === "cell"
    ? `in use; at least ${count(Math.max(lower_bound, cellBound()))} are needed`
    : `${(bins / lower_bound).toFixed(2)} × the lower bound, ${count(lower_bound)}`;
  say("bins-note", bins ? note : "");
}

// showCommands gives the address of the bus. One that listens everywhere is reached as this page was.
function showCommands({ namespace, rules }, bus) {
  const url = bus.replace(/\/\/(0\.0\.0\.0|\[::\])/, `//${location.hostname}`);
  const flags = `${namespace === "pack" ? "" : ` --namespace ${namespace}`}${rules.max_bins ? " --cells 5000" : ""}`;
  say("first-request", `nats --server ${url} req ${namespace}.ask '{"id":"a","w":1,"f":4}'`);
  say("many-requests", `loadgen --nats-url ${url}${flags} --rate 50k/s`);
}

function show({ status, history, bus }) {
  const { namespace, rules, workers } = status;
  document.body.classList.toggle("by-cell", rules.classify_by === "cell");
  say("deployment", [
    namespace,
    rules.policy,
    rules.mobile ? "mobile" : byCell() ? "by cell" : `r = ${rules.r}`,
    rules.move_gain && `move gain ${rules.move_gain}`,
    rules.max_bins && `at most ${plural(rules.max_bins, "bin")} a cell`,
    rules.drop_louder && "drop louder",
    rules.ttl && `ttl ${rules.ttl}`,
    status.rules_changed && `rules changed ${new Date(status.rules_changed).toLocaleString()}`,
    plural(workers.length, "worker"),
    plural(status.live_items, "live item"),
  ].filter(Boolean).join(" · "));
  say("counts", [
    (rules.move_gain || status.moved > 0) && plural(status.moved, "move"),
    rules.mobile && plural(status.stale, "stale request"),
    (rules.drop_louder || status.dropped > 0) && `${count(status.dropped)} dropped`,
    rules.ttl && `${count(status.expired)} expired`,
    rules.ttl && rules.pause_ttl && `ttl paused for ${count(status.paused_seconds)} s of outages`,
  ].filter(Boolean).join(" · "));
  say("departures", (status.departures ?? []).map((d) => `Worker ${d.node} left at ${clockTime(d.time)}.`).join(" "));
  showCommands(status, bus);
  const empty = status.classes.length === 0 && !status.invalid && status.unrouted <= (rules.pause_ttl ? 1 : 0);
  byId("empty").hidden = !empty;
  document.querySelector("main").hidden = empty;
  if (empty) return;

  say("rate", count(history.at(-1).rate));
  say("lag", count(status.lag));
  say("lag-note", `requests; ${plural(status.unrouted, "message")} to route`);
  say("wait", count(1000 * status.oldest_wait_seconds));
  byId("workers").replaceChildren(...Object.entries(status.utilization).sort().map(workerEntry));
  say("bins", count(status.bins));
  if (!byCell()) showBound(status);
  drawTrend(byId("rate-chart"), history, "rate");
  drawTrend(byId("lag-chart"), history, "lag");
  drawTrend(byId("wait-chart"), history, "wait_ms");
  drawTrend(byId("bins-chart"), history, "bins", ...(byCell() ? [] : ["lower_bound"])); // by cell it is far too weak
  offerClasses(status.classes);
  const table = byId("classes");
  const firstTime = table.rows.length === 0;
  patch(table, status.classes.map(classRow));
  if (firstTime) table.closest(".scroll").scrollTop = (table.querySelector(".chosen")?.offsetTop ?? 0) - 160;
  byId("consumers-card").hidden = status.consumers.length === 0 && !status.consumers_error;
  byId("consumers").replaceChildren(...status.consumers.map(consumerRow));
  say("consumers-note", status.consumers_error ? `Some may be missing: ${status.consumers_error}` : "");
  const rejections = status.rejections.map(rejectionEntry);
  const none = [html("li", { class: "note" }, "None lately.")];
  patch(byId("rejections"), rejections.length ? rejections : none);
}

async function poll() {
  let overview;
  try {
    overview = await getJSON("api/status");
  } catch {
    return alertOf("Disconnected: this worker does not answer. Trying again…", true);
  }
  const { status, error } = overview;
  if (status) show(overview);
  if (error) return alertOf(`Disconnected: ${error}`, true);
  alertOf(status ? problems(status).join("\n") : "", false);
  if (!status) return;
  await refreshCells();
  showBound(status);
  await refreshStacks();
}

for (;;) {
  if (!document.hidden) await poll();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
