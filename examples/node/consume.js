// Prints each event once, also through restarts: first the stored ones, and then new ones as they come.
//   node consume.js [nats://127.0.0.1:4222] [name]
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { decode } from "@msgpack/msgpack";
import { AckPolicy, jetstreamManager } from "@nats-io/jetstream";
import { connect, nanos } from "@nats-io/transport-node";

const [servers = "nats://127.0.0.1:4222", name = "node-example"] = process.argv.slice(2);

// By default the library gives up after some 20 s without the bus, and the loop below just ends.
const connection = await connect({ servers, maxReconnectAttempts: -1 });
(async () => {
  for await (const { type } of connection.status()) {
    if (type === "disconnect" || type === "reconnect") console.error(`${type}: ${connection.getServer()}`);
  }
})();

// With more than one frame unacknowledged, NATS would give our successor newer frames before those that we died with.
const manager = await jetstreamManager(connection, { checkAPI: false });
await manager.consumers.add("pack_assignments", {
  durable_name: name, ack_policy: AckPolicy.Explicit, max_ack_pending: 1, ack_wait: nanos(5000),
});
const consumer = await manager.jetstream().consumers.get("pack_assignments", name);

// The last seq of each subject, and its frame's time. A real program stores these in
// the same transaction as its results. Here a crash can print one frame again.
const file = `${name}.positions.json`;
const positions = existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : {};

for await (const frame of await consumer.consume()) {
  const commit = frame.headers?.get("Fragpack-Commit");
  if (commit) handle(frame, Number(commit.split(" ")[1]));
  else console.error(`skipping a message on ${frame.subject} that no worker wrote`);
  frame.ack();
}

// The events never end, so this is a failure, such as credentials that the bus no longer takes.
const cause = connection.isClosed() && ((await connection.closed()) ?? "the connection was closed");
console.error("the events stopped:", cause || "the consumer has ended");
process.exit(1);

function handle(frame, lastSeq) {
  const time = frame.time.getTime();
  const known = positions[frame.subject] ?? { seq: 0, time: 0 };
  if (lastSeq <= known.seq && time <= known.time) return; // delivered before

  const events = frame.data[0] === "[".charCodeAt(0) ? frame.json() : decode(frame.data);
  const follows = lastSeq - events.length;
  if (frame.headers.has("Fragpack-Loss")) console.error(`${frame.subject} has gone on after a loss`);
  else if (follows > known.seq) console.error(`retention removed events ${known.seq + 1} to ${follows} of ${frame.subject}`);
  else if (follows < known.seq) console.error(`the bus has lost the events of ${frame.subject} after ${follows}`);
  events.forEach(print);

  positions[frame.subject] = { seq: lastSeq, time };
  writeFileSync(`${file}.new`, JSON.stringify(positions));
  renameSync(`${file}.new`, file);
}

function print(event) {
  let outcome = event.kind === "rejected"
    ? `${event.reason}: ${event.detail}`
    : `class ${event.class} bin ${event.bin}`;
  if (event.kind === "updated" && event.from_bin !== event.bin) outcome += `, moved from bin ${event.from_bin}`;
  if (event.cause) outcome += `, ${event.cause}`;
  console.log(`${event.kind} ${JSON.stringify(event.id ?? null)} ${outcome}`);
}
