version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - durationcheck
    - errorlint
    - exhaustive
    - gocognit
    - gocritic
    - intrange
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    exhaustive: {default-signifies-exhaustive: true}
    gocritic: {disabled-checks: [appendAssign], enabled-checks: [initClause]}
    gocognit: {min-complexity: 30}
    nolintlint: {require-explanation: true, require-specific: true}
    usetesting: {context-background: false}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues: {max-issues-per-linter: 0, max-same-issues: 0}
