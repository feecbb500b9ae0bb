name: unspool
description: Checks the unwind tables of Windows x64 binaries, and writes the findings as SARIF. It needs a Linux runner.
inputs:
  paths:
    description: Files, archives and folders to check, or patterns with * and ?, one on each line
    required: true
  baseline:
    description: A baseline of accepted findings
    default: ""
  suppressions:
    description: A file of suppressions
    default: ""
  waive-known:
    description: Whether to accept the known faults of toolchains and libraries
    default: "false"
  fail-on:
    description: What else fails, of warning, inconclusive, unused-waiver and skipped, with commas between
    default: ""
  sarif:
    description: Where to write the report
    default: unspool.sarif
  upload:
    description: Whether to upload the report to code scanning, which needs the permission to write security-events
    default: "false"
  program:
    description: An unspool to use. Without one, it is built, which takes minutes.
    default: ""
outputs:
  status:
    description: The exit status of `unspool check`
    value: ${{ steps.check.outputs.status }}
runs:
  using: composite
  # Inputs reach the shell only as variables, so that they stay text.
  steps:
    - if: inputs.program == ''
      shell: bash
      run: make -C "$GITHUB_ACTION_PATH"
    - id: check
      shell: bash
      env:
        INPUT_PATHS: ${{ inputs.paths }}
        INPUT_BASELINE: ${{ inputs.baseline }}
        INPUT_SUPPRESSIONS: ${{ inputs.suppressions }}
        INPUT_WAIVE_KNOWN: ${{ inputs.waive-known }}
        INPUT_FAIL_ON: ${{ inputs.fail-on }}
        INPUT_SARIF: ${{ inputs.sarif }}
        INPUT_PROGRAM: ${{ inputs.program }}
      run: '"$GITHUB_ACTION_PATH/.github/action/check"'
    - if: ${{ !cancelled() && inputs.upload == 'true' && steps.check.outputs.has-report == 'true' }}
      uses: github/codeql-action/upload-sarif@v4
      with:
        sarif_file: ${{ inputs.sarif }}
        category: unspool
