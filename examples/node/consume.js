// Prints every stored event, and then new ones as they come.
//   node consume.js [nats://127.0.0.1:4222]
import { decode } from "@msgpack/msgpack";
import { jetstream } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";

// By default the library gives up after some 20 s without the bus, and the loop below just ends.
const connection = await connect({ servers: process.argv[2] ?? "nats://127.0.0.1:4222", maxReconnectAttempts: -1 });
(async () => {
  for await (const { type } of connection.status()) {
    if (type === "disconnect" || type === "reconnect") console.error(`${type}: ${connection.getServer()}`);
  }
})();
const consumer = await jetstream(connection).consumers.get("pack_assignments"); // an ordered consumer
const lastSeq = new Map(); // by subject, which is by class

for await (const frame of await consumer.consume()) {
  if (!frame.headers?.has("Fragpack-Commit")) {
    console.error(`skipping a message on ${frame.subject} that no worker wrote`);
    continue;
  }
  if (frame.headers.has("Fragpack-Loss")) console.error(`${frame.subject} has gone on after a loss`);
  const isJSON = frame.data[0] === "[".charCodeAt(0);
  for (const event of isJSON ? frame.json() : decode(frame.data)) {
    const last = lastSeq.get(frame.subject) ?? event.seq - 1;
    if (event.seq <= last) continue; // delivered before
    if (event.seq > last + 1) {
      console.error(`retention removed events ${last + 1} to ${event.seq - 1} of ${frame.subject}`);
    }
    lastSeq.set(frame.subject, event.seq);

    let outcome = event.kind === "rejected"
      ? `${event.reason}: ${event.detail}`
      : `class ${event.class} bin ${event.bin}`;
    if (event.kind === "updated" && event.from_bin !== event.bin) outcome += `, moved from bin ${event.from_bin}`;
    if (event.cause) outcome += `, ${event.cause}`;
    console.log(`${event.kind} ${JSON.stringify(event.id ?? null)} ${outcome}`);
  }
}

// The events never end, so this is a failure, such as credentials that the bus no longer takes.
const cause = connection.isClosed() && ((await connection.closed()) ?? "the connection was closed");
console.error("the events stopped:", cause || "the consumer has ended");
process.exit(1);
