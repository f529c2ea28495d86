#!/bin/sh
# Every comparison of docs/performance.md. Run it on a quiet machine.
set -e
for name in rmst cox simulation sensitivity competing net dose_response g_formula on_treated; do
    python "$(dirname "$0")/$name.py"
done
