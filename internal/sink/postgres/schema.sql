-- Version 1 of a sink's tables. A later version adds its steps to Start, and never edits these.

CREATE TABLE events (
  time       timestamptz NOT NULL,
  seq        bigint NOT NULL,
  class      integer, -- null for a request that was rejected before it had one
  bin        integer,
  from_bin   integer,
  index      integer,
  w          double precision,
  f          double precision,
  arrival    bigint,
  max_bins   bigint,
  expires_ms bigint,
  at_ms      bigint,
  kind       text COLLATE "C" NOT NULL,
  cell       text COLLATE "C" NOT NULL,
  id         text COLLATE "C" NOT NULL,
  cause      text COLLATE "C",
  reason     text COLLATE "C",
  detail     text,
  op         text COLLATE "C",
  ref        numeric(20),
  item_seq   numeric(20),
  UNIQUE (class, seq, time)
) PARTITION BY RANGE (time);
CREATE INDEX ON events (id, time);
CREATE INDEX ON events USING brin (time);

-- What the bus lost after the sink had written it.
CREATE TABLE lost_events (LIKE events);

-- The spare room lets an update stay on its page, and leave the index alone.
CREATE TABLE live (
  cell  text COLLATE "C",
  id    text COLLATE "C",
  class integer,
  bin   integer NOT NULL,
  w     double precision NOT NULL,
  f     double precision NOT NULL,
  PRIMARY KEY (cell, id, class)
) WITH (fillfactor = 70);

CREATE TABLE usage (
  minute        timestamptz,
  cell          text COLLATE "C",
  class         integer,
  peak_users    integer,
  peak_channels integer,
  assignments   integer NOT NULL,
  blocks        integer NOT NULL,
  moves         integer NOT NULL,
  expiries      integer NOT NULL,
  drops         integer NOT NULL,
  PRIMARY KEY (minute, cell, class)
) WITH (fillfactor = 80);

CREATE TABLE gaps (
  since     timestamptz,
  noticed   timestamptz NOT NULL DEFAULT now(),
  class     integer,
  first_seq bigint NOT NULL,
  last_seq  bigint NOT NULL,
  cause     text NOT NULL
);

CREATE TABLE positions (
  class   integer PRIMARY KEY, -- the least integer stands for the rejections that have no class
  seq     bigint NOT NULL,
  time    timestamptz,
  through timestamptz,
  stale   boolean NOT NULL
) WITH (fillfactor = 20);

CREATE TABLE version (
  version   integer NOT NULL,
  namespace text NOT NULL
);
