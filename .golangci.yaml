version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - exhaustive
    - gocognit
    - gocritic
    - intrange
    - lll
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    depguard:
      rules:
        one-json-library:
          files: ["!$test"] # tests read our output with the standard library, as users do
          deny: [{pkg: encoding/json, desc: use github.com/go-json-experiment/json}]
    exhaustive: {default-signifies-exhaustive: true}
    gocritic: {disabled-checks: [appendAssign], enabled-checks: [initClause]}
    gocognit: {min-complexity: 30}
    lll: {line-length: 120}
    nolintlint: {require-explanation: true, require-specific: true}
    usetesting: {context-background: false}
  exclusions:
    presets: [std-error-handling]
    rules: # a test may keep a payload or a line of a transcript whole
      - {linters: [lll], path: _test\.go, source: '`|\{"kind"'}
formatters:
  enable: [gofmt, gci]
  settings:
    gci: {sections: [standard, default, localmodule]}
issues: {max-issues-per-linter: 0, max-same-issues: 0}
