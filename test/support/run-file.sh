#!/bin/sh
# Runs one test file, and shows its output only if it fails. tap's own runner costs two seconds a file, for loaders
# that these tests do not use.
began=$(date +%s)
if [ -n "$THOROUGH" ]; then seconds=3600; else seconds=600; fi
if output=$(TAP_TIMEOUT=$seconds timeout -k 30 $((seconds + 900)) node "$1" 2>&1); then
  echo "ok $1 ($(($(date +%s) - began)) s)"
else
  printf '%s\nFAILED %s\n' "$(printf '%s\n' "$output" | grep -av '^ *ok \|^ *1\.\.\|^ *$')" "$1"
  exit 1
fi
