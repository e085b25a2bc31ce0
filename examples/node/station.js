// A station: it asks for a channel, reports a new signal, and lets the user go.
// It needs no JetStream, and only the right to publish to pack.ask.
// Updates need a deployment by cell: `packworker serve --classify-by cell`.
//   node station.js [nats://127.0.0.1:4222]
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, headers } from "@nats-io/transport-node";

const connection = await connect({ servers: process.argv[2] ?? "nats://127.0.0.1:4222", maxReconnectAttempts: -1 });
const passing = ["429", "503", "504", "507"]; // the codes after which another try may work

// ask returns a request's event. Every try has the same id, so the request is stored once.
async function ask(request) {
  const sent = headers();
  sent.set("Nats-Msg-Id", randomUUID());
  const firstTry = Date.now();
  for (const deadline = firstTry + 30_000; ; await sleep(250), sent.set("Fragpack-Retry", `${firstTry} ${Date.now()}`)) {
    let reply;
    try {
      reply = await connection.request("pack.ask", JSON.stringify(request), { headers: sent, timeout: 5000 });
    } catch (error) {
      if (Date.now() > deadline) throw error;
      continue; // no worker, or the reply was lost
    }
    const code = reply.headers?.get("Nats-Service-Error-Code");
    if (!code) return reply.json()[0];
    if (!passing.includes(code) || Date.now() > deadline) {
      throw new Error(`${code}: ${reply.headers.get("Nats-Service-Error")}`);
    }
    if (reply.headers.has("Fragpack-Receipt")) sent.set("Fragpack-Receipt", reply.headers.get("Fragpack-Receipt"));
  }
}

const user = { id: "u7", cell: "north", signal_dbm: -95, min_snr_db: -14 };
for (const request of [user, { ...user, op: "update", signal_dbm: -98 }, { ...user, op: "release" }]) {
  const event = await ask(request);
  if (event.kind === "rejected") console.log(`rejected as ${event.reason}: ${event.detail}`);
  else console.log(`${event.kind}: channel ${event.bin}`);
}
await connection.close();
