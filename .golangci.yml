version: "2"
run:
  build-tags: [interop]
linters:
  default: standard
  enable: [errorlint, nilerr, unconvert, unparam, wastedassign]
  exclusions:
    paths: [node_modules]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
