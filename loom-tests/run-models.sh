#!/bin/sh
# Runs the models, or those whose names contain the argument. Fails if none ran.
set -eu

log=$(mktemp)
trap 'rm -f "$log"' EXIT

# A pipe loses cargo's exit status, so the verdict comes from its summary line.
sh "$(dirname "$0")/cargo-loom.sh" test --lib -- "$@" | tee "$log"
if ! grep -q '^test result: ok\. [1-9][0-9]* passed; 0 failed; 0 ignored' "$log"; then
    echo "error: a model failed or was ignored, or none ran" >&2
    exit 1
fi
