root: README
subtrees:
  - caption: Using it
    entries:
      - file: docs/installing
      - file: docs/interface
      - file: docs/costs
      - file: docs/statuses
      - file: docs/derivatives
      - file: docs/precision
      - file: docs/seeds
      - file: docs/control
      - file: docs/scaling-up
      - file: docs/accelerators
      - file: docs/files
      - file: docs/command
      - file: docs/ecosystem
      - file: docs/migrating
      - file: notebooks/README
        entries:
          - glob: notebooks/*-*
  - caption: Methods
    entries:
      - file: docs/algorithm
      - file: docs/methods
      - file: docs/seed-methods
      - file: docs/krylov
      - file: docs/nonconvex
      - file: docs/bounds
      - file: docs/sparse
      - file: docs/papers
  - caption: Reference
    entries:
      - file: docs/site/api
      - file: docs/performance
      - file: docs/architecture
      - file: docs/contributing
