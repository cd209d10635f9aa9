#!/usr/bin/env bash
# Runs the ECU as aarch64 under QEMU against this host's plant, in lockstep, and compares its command words
# with a native ECU's. This checks arithmetic and the protocol. It says nothing about a Raspberry Pi's timing.
set -euo pipefail
# shellcheck source=scripts/debian.sh
source "$(dirname "$0")/debian.sh"
need debootstrap qemu-aarch64-static unshare ip

tree=$store/arm64
if [ "${1:-}" != inside ]; then
    if [ ! -e "$tree.done" ]; then
        bootstrap "$tree" --arch=arm64 --foreign --include=python3,libstdc++6
        for package in "$tree"/var/cache/apt/archives/*.deb; do
            dpkg-deb --fsys-tarfile "$package" | tar -C "$tree" --keep-directory-symlink -xf -
        done
        touch "$tree.done"
    fi
    if [ ! -d "$tree/wheels-$pins" ]; then
        rm -rf "$tree"/wheels*
        "$python" -m pip install --quiet --target "$tree/wheels" --python-version 3.11 --only-binary=:all: \
            --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
            --constraint "$root/constraints.txt" --requirement <(dependencies)
        mv "$tree/wheels" "$tree/wheels-$pins"
    fi
    work=$(mktemp -d "$store/arm64.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    timeout 1800 unshare --net --pid --fork --kill-child --mount-proc "$0" inside "$work"
    exit
fi

cd "$2"
ip link set lo up
emulated() {
    PYTHONHOME=$tree/usr PYTHONPATH=$root/src:$tree/wheels-$pins XDG_CACHE_HOME=$tree/cache \
        qemu-aarch64-static -cpu cortex-a72 -L "$tree" "$tree/usr/bin/python3.11" "$@"
}
for pair in dsmc2:zeromq dsmc2-net:udp; do
    kind=${pair%:*}
    options=(--mode lockstep --set "controller.kind=$kind" --set "link.transport=${pair#*:}" --set link.timeout_s=60)
    "$python" -m coldloop run "${options[@]}" --out "native-$kind" --set requirements.tailpipe_hc_g=false >/dev/null
    "$python" -m coldloop plant "${options[@]}" --wait 0 --set requirements.tailpipe_hc_g=false &
    "$python" -m coldloop monitor --wait 0 --out "emulated-$kind" >/dev/null &
    emulated -m coldloop ecu
    wait
    "$python" - "native-$kind" "emulated-$kind" <<'PYTHON'
import sys

import coldloop

native, emulated = map(coldloop.load, sys.argv[1:])
machines = [run.summary["hosts"]["ecu"]["machine"] for run in (native, emulated)]
assert machines[1] == "aarch64" != machines[0], machines
assert not any("not UDP" in note for note in emulated.summary["notes"]), emulated.summary["notes"]
assert len(native["tick"]) == len(emulated["tick"]) == 2000
words = [name for name in native if "_cmd_" in name and "_word" in name]
different = sum(int((native[name] != emulated[name]).sum()) for name in words)
print(f"==> {native.summary['controller']}: {different} of {2000 * len(words)} command words differ", machines)
sys.exit(not words or different > 0)
PYTHON
done
