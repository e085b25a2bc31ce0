# Three NATS nodes and three workers. The token must start with a letter.
#   export NATS_TOKEN=t$(openssl rand -hex 16)
#   docker compose -f deploy/compose.yaml up --build
#   docker compose -f deploy/compose.yaml run --rm loadgen --rate 10k/s --cells 2000
name: fragpack

x-nats: &nats
  image: nats:2.15
  command: [--config, /etc/nats/cluster.conf]
  restart: unless-stopped

x-worker: &worker
  image: fragpack
  pull_policy: never
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on: [nats-1, nats-2, nats-3]
  environment:
    NATS_URL: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
    NATS_TOKEN: ${NATS_TOKEN:?choose a token for the bus}
    PACKWORKER_REPLICAS: "3"
    # The rules, for a radio network. Choose them before the first start: the README says how.
    PACKWORKER_MOBILE: "true"
    PACKWORKER_MAX_BINS: "16"
    PACKWORKER_TTL: 60s
    PACKWORKER_POLICY: spread
    PACKWORKER_DROP_LOUDER: "true"

services:
  nats-1:
    <<: *nats
    environment: {NODE: nats-1, NATS_TOKEN: "${NATS_TOKEN}"}
    volumes: ["./nats/cluster.conf:/etc/nats/cluster.conf:ro", "nats-1:/data"]
    ports: ["127.0.0.1:4222:4222"]
  nats-2:
    <<: *nats
    environment: {NODE: nats-2, NATS_TOKEN: "${NATS_TOKEN}"}
    volumes: ["./nats/cluster.conf:/etc/nats/cluster.conf:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    environment: {NODE: nats-3, NATS_TOKEN: "${NATS_TOKEN}"}
    volumes: ["./nats/cluster.conf:/etc/nats/cluster.conf:ro", "nats-3:/data"]

  worker-1:
    <<: *worker
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, --node, worker-1]
    ports: ["127.0.0.1:8422:8422"]
  worker-2:
    <<: *worker
    command: [serve, --node, worker-2]
  worker-3:
    <<: *worker
    command: [serve, --node, worker-3]

  loadgen:
    <<: *worker
    entrypoint: [loadgen]
    restart: "no"
    profiles: [tools]

volumes: {nats-1: {}, nats-2: {}, nats-3: {}}
