name: Try the action
on: workflow_dispatch
permissions:
  contents: read
  security-events: write
jobs:
  check:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: ./
        with:
          paths: corpus/code-save.case
          waive-known: "true"
          upload: "true"
