apiVersion: v2
name: fragpack
description: On-line bin packing of fragile items, on NATS JetStream
version: 0.1.0
kubeVersion: ">=1.27.0-0"
