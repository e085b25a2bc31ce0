// A station: it asks for a channel, reports a new signal, and lets the user go.
// It needs no JetStream, and only the right to publish to pack.ask.
// Updates need a deployment by cell: `packworker serve --classify-by cell`.
//   node station.js [nats://127.0.0.1:4222]
import { randomUUID } from "node:crypto";
import { connect, headers } from "@nats-io/transport-node";

const connection = await connect({ servers: process.argv[2] ?? "nats://127.0.0.1:4222", maxReconnectAttempts: -1 });
const passing = ["429", "503", "504", "507"]; // the codes after which another try may work

// An outage makes many answers slow, but not that of a try that is sent after it. So it takes two slow
// answers, one after the other, to raise the usual wait. A deployment that stays slow then gets no extra tries.
let usualWait = 25;
let slow = { took: 0, came: 0 };
function noteAnswer(sent) {
  const took = Date.now() - sent;
  if (took <= usualWait) {
    usualWait = Math.max(took, 25);
    slow = { took: 0, came: 0 };
  } else if (sent >= slow.came) {
    usualWait = Math.max(usualWait, Math.min(took, 2 * slow.took));
    slow = { took, came: Date.now() };
  }
}

// gap returns the time until the next try. After 3 s a failover is over, and more tries would not help.
function gap(waited) {
  return waited > 3000 ? 4000 : Math.min(Math.max(4 * usualWait, Math.min(waited, 1000)), 4000);
}

// ask returns a request's event. A try may land on a worker that is frozen, so the next one
// goes out while it still waits. Every try has the same id, so the request is decided once.
function ask(request) {
  const id = randomUUID();
  const firstTry = Date.now();
  let receipt, timer;
  let failure = "no reply came";
  let tries = 0;
  return new Promise((resolve, reject) => {
    async function send() {
      const now = Date.now();
      if (now - firstTry > 45_000) return reject(new Error(failure)); // the id is remembered for only a minute
      timer = setTimeout(send, gap(now - firstTry));
      const sent = headers();
      sent.set("Nats-Msg-Id", id);
      if (receipt) sent.set("Fragpack-Receipt", receipt);
      else if (tries++ > 0) sent.set("Fragpack-Retry", `${firstTry} ${now}`);
      let reply;
      try {
        reply = await connection.request("pack.ask", JSON.stringify(request), { headers: sent, timeout: 5000 });
      } catch (error) {
        failure = error.message; // no worker, or the reply was lost
        return;
      }
      const code = reply.headers?.get("Nats-Service-Error-Code");
      if (!code) {
        noteAnswer(now);
        return resolve(reply.json()[0]);
      }
      failure = `${code}: ${reply.headers.get("Nats-Service-Error")}`;
      receipt = reply.headers.get("Fragpack-Receipt") || receipt;
      if (!passing.includes(code)) reject(new Error(failure));
    }
    send();
  }).finally(() => clearTimeout(timer));
}

// Each call waits for the one before, since two that are in flight can overtake each other.
const user = { id: "u7", cell: "north", signal_dbm: -95, min_snr_db: -14 };
for (const request of [user, { ...user, op: "update", signal_dbm: -98 }, { ...user, op: "release" }]) {
  const event = await ask(request);
  if (event.kind === "rejected") console.log(`rejected as ${event.reason}: ${event.detail}`);
  else console.log(`${event.kind}: channel ${event.bin}`);
}
await connection.close();
