// Sends three radio users and then releases one.
//   node produce.js [nats://127.0.0.1:4222]
import { randomUUID } from "node:crypto";
import { encode } from "@msgpack/msgpack";
import { jetstream } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";

const connection = await connect({ servers: process.argv[2] ?? "nats://127.0.0.1:4222" });
const users = ["u1", "u2", "u3"].map((id) => ({ id, cell: "north", signal_dbm: -95, min_snr_db: -14 }));

for (const payload of [users, { op: "release", ...users[0] }]) {
  // The ack means that the payload is stored. With a message id, it is safe to send again.
  const ack = await jetstream(connection).publish("pack.arrivals", encode(payload), { msgID: randomUUID() });
  console.log(`stored as arrival ${ack.seq}`);
}
await connection.close();
