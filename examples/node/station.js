// A station: it reports its users' signals, obeys the channels that it is given, and hands a user over.
// It needs no JetStream, and only permission to publish to pack.ask. Start a deployment first:
//   packworker serve --mobile --max-bins 16 --ttl 60s --policy spread --drop-louder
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
    if (2 * took > slow.took) usualWait = Math.max(usualWait, Math.min(took, 2 * slow.took));
    slow = { took, came: Date.now() };
  }
}

// gap returns the time until the next try. After 3 s a failover is over, and more tries would not help.
// The jitter keeps calls that began together from trying again together.
function gap(waited) {
  const ms = waited > 3000 ? 4000 : Math.min(Math.max(4 * usualWait, Math.min(waited, 1000)), 4000);
  return ms * (1 - Math.random() / 5);
}

// All calls share a budget for their retries, so they cannot bury a deployment that is coming back.
let retries = 10;
const earnRetries = (more, most) => (retries = Math.max(retries, Math.min(retries + more, most)));
setInterval(earnRetries, 100, 1, 10).unref();

// ask returns a request's event. A try may land on a worker that is frozen, so the next one
// goes out while it still waits. Every try has the same id, so the request is decided once.
function ask(request) {
  let id = randomUUID();
  const firstTry = Date.now();
  let receipt, timer;
  let failure = "no reply came";
  let tries = 0;
  let unsure = 0; // tries that may have stored the request
  return new Promise((resolve, reject) => {
    async function send() {
      const now = Date.now();
      // Without a receipt, the id is remembered for only a minute.
      if (now - firstTry > 50_000 && !receipt) return reject(new Error(failure));
      if (timer && retries < 1) return void (timer = setTimeout(send, 100 + 900 * Math.random()));
      if (timer) retries--;
      timer = setTimeout(send, gap(now - firstTry));
      const sent = headers();
      sent.set("Nats-Msg-Id", id);
      if (receipt) sent.set("Fragpack-Receipt", receipt);
      else if (tries++ > 0) sent.set("Fragpack-Retry", `${firstTry} ${now}`);
      if (now - firstTry > 1000) sent.set("Fragpack-Age", `${now - firstTry}`);
      let reply;
      unsure++;
      try {
        reply = await connection.request("pack.ask", JSON.stringify(request), { headers: sent, timeout: 5000 });
      } catch (error) {
        failure = error.message; // no worker, or the reply was lost
        return;
      }
      const code = reply.headers?.get("Nats-Service-Error-Code");
      if (!code) {
        noteAnswer(now);
        earnRetries(1.25, 100);
        return resolve(reply.json()[0]);
      }
      failure = `${code}: ${reply.headers.get("Nats-Service-Error")}`;
      receipt = reply.headers.get("Fragpack-Receipt") || receipt;
      if (code !== "504") unsure--;
      if (code === "507" && unsure === 0) [id, tries] = [randomUUID(), 0]; // a 2.11 cluster remembers the refused id
      if (!passing.includes(code)) reject(new Error(failure));
    }
    send();
  }).finally(() => clearTimeout(timer));
}

// An item_seq comes from the clock, so it goes on rising after the station restarts.
let lastSeq = 0;
const nextSeq = () => (lastSeq = Math.max(lastSeq + 1, Date.now()));

// obey acts on an event, and returns whether its request was granted. Any report may move its user.
function obey(user, event) {
  if (event.reason === "invalid") throw new Error(event.detail);
  if (event.reason === "stale" || event.item_seq < user.obeyed) return false; // overtaken, on the way there or back
  user.obeyed = event.item_seq;
  if (event.kind === "rejected") {
    if (event.cell === user.cell && !("bin" in event)) user.cell = user.channel = undefined;
    console.log(`${user.id} is rejected as ${event.reason}${"bin" in event ? `, on channel ${event.bin}` : ""}`);
    return false;
  }
  const moved = event.kind === "updated" && event.bin !== event.from_bin;
  console.log(`${user.id} in ${event.cell}, ${moved ? "moved" : event.kind}: channel ${event.bin}`);
  user.cell = event.cell;
  user.channel = event.bin; // a real station retunes the radio here
  return true;
}

// report is sent for each measurement, whether or not the user has a channel. In another cell it is a
// handover: the old channel is given up only once there is a new one, and is renewed until then.
async function report(user, cell, signal_dbm) {
  const old = user.cell !== undefined && user.cell !== cell && { id: user.id, cell: user.cell };
  const item_seq = nextSeq();
  const renewOld = () => ask({ ...old, op: "report", item_seq }).catch(console.error);
  const keeping = old && setInterval(renewOld, 1000);
  const answer = ask({ op: "report", id: user.id, cell, signal_dbm, min_snr_db: -14, item_seq });
  const event = await answer.finally(() => clearInterval(keeping));
  const granted = obey(user, event);
  if (granted) user.signal_dbm = signal_dbm;
  // Without --drop-louder, a user who has grown louder and fits nowhere is left where it drowns the others.
  const drowns = !granted && "bin" in event && user.obeyed === item_seq && signal_dbm > user.signal_dbm;
  if (drowns && cell === user.cell) await release(user, item_seq);
  if (old) await (granted ? ask({ ...old, op: "release", item_seq }) : renewOld());
}

async function release(user, item_seq = nextSeq()) {
  if (user.cell === undefined) return;
  const answer = await ask({ op: "release", id: user.id, cell: user.cell, item_seq });
  if (obey(user, answer) || answer.reason === "unknown_id") user.cell = user.channel = undefined;
}

const [walker, driver] = [{ id: "u7" }, { id: "u8" }];
try {
  await report(walker, "north", -95);
  await report(driver, "north", -94);
  await report(driver, "north", -75); // too loud to share a channel
  await report(driver, "south", -90);
  await release(driver);
  await release(walker);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
await connection.close();
