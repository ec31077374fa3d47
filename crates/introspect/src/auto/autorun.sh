#!/bin/sh
# Copies this disc to /tmp/reven and starts its program there. It can be run or sourced.
(
    # A script that is sourced cannot tell where it lies, so the disc is known by this mark.
    mark=@MARK@
    disc=$(
        {
            dirname -- "$0"
            dirname -- "${BASH_SOURCE:-.}"
            cut -d ' ' -f 2 /proc/mounts | sed 's/\\/\\0/g'
        } 2>/dev/null | while IFS= read -r place; do
            place=$(printf '%b' "$place")
            if [ -f "$place/autorun.sh" ] && grep -q "mark=$mark" "$place/autorun.sh"; then
                cd -- "$place" && pwd
                break
            fi
        done
    )
    [ -n "$disc" ] || { echo "autorun.sh: cannot find the disc" >&2; exit 1; }
    if [ "$disc" != /tmp/reven ]; then
        mkdir -p /tmp/reven && cp -Rf "$disc/." /tmp/reven && chmod -R u+rwx /tmp/reven || exit
    fi
    cd /tmp/reven || exit
    PATH=/tmp/reven:$PATH
@START@
)
