# A radio network beside the official NATS chart, with the roles of deploy/nats/permissions.conf.
rules:
  mobile: true
  max-bins: 16
  ttl: 60s
  policy: spread
  drop-louder: true

nats:
  url: nats://nats:4222
  auth: {secret: nats-worker, inboxPrefix: _INBOX_worker}

worker:
  autoscaling: {enabled: true}

sink:
  enabled: true
  postgresSecret: postgres
  auth: {secret: nats-sink, inboxPrefix: _INBOX_sink}
  extraArgs: [--keep=30d]

backup:
  enabled: true
  claim: backups
  auth: {secret: nats-backup, inboxPrefix: _INBOX_backup}

restore:
  auth: {secret: nats-restore, inboxPrefix: _INBOX_restore}

monitoring: {serviceMonitor: true, alerts: true, dashboard: true}
