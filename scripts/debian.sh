# shellcheck shell=bash
# Shared by the slow checks, which build their own Debian trees and so need no image registry.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
#: Trees and wheels are kept here between runs. Delete it to start afresh.
store=${COLDLOOP_CHECK_STORE:-/var/tmp/coldloop-checks}
python=${VENV:-$root/.venv}/bin/python

need() {
    [ "$(id -u)" = 0 ] || { echo "Run this as root." >&2; exit 2; }
    for tool in "$@"; do
        command -v "$tool" >/dev/null || { echo "$tool is missing. docs/development.md lists the packages." >&2; exit 2; }
    done
}

# bootstrap FOLDER [OPTION]...: Debian 12, or the release that $suite names, from the mirror that this host uses.
bootstrap() {
    local folder=$1 mirror
    shift
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' | grep -v security | head -n 1)
    rm -rf --one-file-system "$folder"
    mkdir -p "$store"
    unshare -m debootstrap --variant=minbase "$@" "${suite:-bookworm}" "$folder" ${mirror:+"$mirror"} >"$folder.log"
}

# dependencies [EXTRA]...: what coldloop needs, one a line.
dependencies() {
    "$python" - "$root/pyproject.toml" "$@" <<'PYTHON'
import sys, tomllib

project = tomllib.load(open(sys.argv[1], "rb"))["project"]
extras = [need for extra in sys.argv[2:] for need in project["optional-dependencies"][extra]]
print(*sorted(project["dependencies"] + extras), sep="\n")
PYTHON
}

# A name that changes with the dependencies and their pinned versions.
# shellcheck disable=SC2034
pins=$(dependencies fmu | cat - "$root/constraints.txt" | cksum | cut -d' ' -f1)
