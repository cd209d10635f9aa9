#!/usr/bin/env bash
# Builds the real Dockerfile and brings up the real compose files on Docker Engine, in private namespaces.
# The engine is Debian 13's. The base image is a Debian 12 tree with the wheels in it, as no registry is used.
set -euo pipefail
# shellcheck source=scripts/debian.sh
source "$(dirname "$0")/debian.sh"
need debootstrap unshare nsenter setpriv flock ip git cc curl
engine=$store/engine data=$store/docker
user=4321 stranger=4322

fetch_trees() {
    if [ ! -e "$engine.done" ]; then
        suite=trixie bootstrap "$engine" --include=docker.io,docker-cli,docker-compose,docker-buildx,iptables,iproute2,procps
        touch "$engine.done"
    fi
    if [ ! -e "$store/amd64.done" ]; then
        bootstrap "$store/amd64" --include=python3,python3-venv
        touch "$store/amd64.done"
    fi
    if [ ! -e "$store/wheels-$pins.done" ]; then
        rm -rf --one-file-system "$store"/wheels-*.done "$data"
        "$python" -m pip download --quiet --disable-pip-version-check --dest "$store/amd64/wheels" --python-version 3.11 \
            --only-binary=:all: --constraint "$root/constraints.txt" --requirement <(dependencies fmu) hatchling
        touch "$store/wheels-$pins.done"
    fi
}

clean_up() {
    find /sys/fs/cgroup -depth -type d -path "*/${work##*/}*" -exec rmdir {} + || true
    rm -rf --one-file-system "$work"
}

# Gives the engine's tree all that a host has, and becomes its daemon.
be_engine() {
    local options=() folder controllers
    mount --bind "$engine" "$engine"
    mount -t proc proc "$engine/proc"
    mount -t sysfs sysfs "$engine/sys"
    mount --rbind /dev "$engine/dev"
    mount -t tmpfs tmpfs "$engine/run"
    mount -t tmpfs tmpfs "$engine/mnt"
    if [ -e /sys/fs/cgroup/cgroup.controllers ]; then
        mount -t cgroup2 cgroup2 "$engine/sys/fs/cgroup"
    else
        mount -t tmpfs tmpfs "$engine/sys/fs/cgroup"
        cut -d: -f2 /proc/self/cgroup | grep . | while read -r controllers; do
            folder=$engine/sys/fs/cgroup/${controllers#name=}
            mkdir "$folder"
            mount -t cgroup -o "${controllers/name=/none,name=}" cgroup "$folder"
        done
    fi
    [ ! -e /sys/fs/cgroup/cpu/cpu.rt_runtime_us ] || options=(--cpu-rt-runtime 100000)
    mkdir -p "$data" "$engine/var/lib/docker" "$engine/mnt/work" "$engine/old"
    mount --bind "$data" "$engine/var/lib/docker"
    mount --bind "$work" "$engine/mnt/work"
    echo "nameserver 127.0.0.1" >"$engine/etc/resolv.conf"
    cd "$engine"
    pivot_root . old
    hash -r
    umount --lazy /old
    exec env -i PATH=/usr/sbin:/usr/bin dockerd --group $user --dns 127.0.0.1 --cgroup-parent "/${work##*/}" "${options[@]}"
}

work=${2:-}
case ${1:-} in
"")
    mkdir -p "$store"
    exec 9>"$store/compose.lock"
    flock --nonblock 9 || { echo "Another check is using $store. Wait for it to end." >&2; exit 2; }
    fetch_trees
    work=$(mktemp -d "$store/compose.XXXXXX")
    trap clean_up EXIT
    # Nothing touches the host's network or mounts, and every process ends with this one. With cgroup v2, a group
    # that holds processes cannot share out controllers, so there the engine's group must lie beside ours.
    namespaces=(--net --mount --pid --uts --ipc)
    [ -e /sys/fs/cgroup/cgroup.controllers ] || namespaces+=(--cgroup)
    timeout --foreground --signal KILL 1800 unshare "${namespaces[@]}" --fork --kill-child --mount-proc "$0" inside "$work" </dev/null
    exit
    ;;
engine) be_engine ;;
esac

step() { doing=$* && echo "==> [$SECONDS s] $*"; }
as() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }
# await COMMAND...: until it succeeds, for at most two minutes.
await() {
    for _ in $(seq 600); do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 0.2
    done
    return 1
}
# The client runs as the ordinary user who owns the checkout. The limit is far below the 300 s that a service waits.
docker() {
    timeout --foreground "${limit_s:-120}" nsenter --mount --target "$daemon" --setuid $user --setgid $user \
        env -i --chdir "/mnt/work${PWD#"$work"}" PATH=/usr/bin HOME=/mnt/work/home BASE_IMAGE=coldloop-base BUILDX_GIT_INFO=0 \
        ${SCENARIO:+"SCENARIO=$SCENARIO"} ${CONTROLLER:+"CONTROLLER=$CONTROLLER"} docker "$@"
}
compose() { docker compose --ansi never --progress quiet "$@" 2>&1 | tee "$work/said"; }
said() { grep -q -- "$1" "$work/said"; }
# exits STATUS COMMAND...
exits() {
    local status=0
    "${@:2}" || status=$?
    [ "$status" = "$1" ]
}
statuses() { docker inspect --format '{{.State.ExitCode}}' coldloop-{plant,ecu,monitor}-1 | paste -s -d ' '; }
# expect STATUS TICKS: there is one new run, and this is its summary as the user reads it.
count=0
expect() {
    local runs=(runs/*)
    [ "${#runs[@]}" = $((++count)) ]
    as $user cat "${runs[-1]}/summary.json" | "$python" -c '
import json, sys
summary = json.load(sys.stdin)
print("==>", summary["status"], summary["controller"], summary["ticks"], summary["hosts"]["plant"]["priority"])
assert summary["status"] == sys.argv[1]
assert summary["ticks"]["recorded"] == summary["ticks"]["expected"] == int(sys.argv[2])' "$1" "$2"
}
# The last run's recording says that datagrams carried it.
went_over_udp() {
    local runs=(runs/*)
    PYTHONPATH=$root/src "$python" -P -c '
import pathlib, sys
from coldloop._results.reader import read_run
sys.exit(read_run(pathlib.Path(sys.argv[1])).header.setup.transport != "udp")' "${runs[-1]}"
}
live_file() { find runs -name live.url -size +0 | grep .; }
page_answers() {
    local url
    url=$(as $user cat "$(live_file)")
    curl --silent --fail --noproxy '*' --max-time 5 --header "X-Coldloop-Token: ${url#*#}" "${url%#*}api/state"
}
# Every kernel in the volume is the image's own: no run has compiled anything.
nothing_compiled() {
    docker run --rm --network none --volume coldloop_state:/state --entrypoint sh $image -c \
        'find /state/cache -name "*.nbc" | grep -q . && diff -r /opt/coldloop/kernels /state/cache'
}
image=coldloop:coldloop

chmod 755 "$work"
install -d -o $user "$work/home"
cd "$work"
ip link set lo up
unshare --mount "$root/scripts/check-compose.sh" engine "$work" >dockerd.log 2>&1 &
daemon=$!
trap '[ $? = 0 ] || echo "==> FAILED: ${doing:-starting the engine}: $BASH_COMMAND" >&2; kill $daemon; wait $daemon' EXIT
await grep -q "API listen" dockerd.log || { cat dockerd.log; exit 1; }
# Of an earlier check, only the base image and the build cache stay.
docker ps --all --quiet | while read -r container; do docker rm --force "$container"; done >/dev/null
docker volume prune --all --force >/dev/null
docker network prune --force >/dev/null
docker image rm --force $image >/dev/null 2>&1
docker image prune --force >/dev/null
if ! docker image inspect coldloop-base >/dev/null 2>&1; then
    tar -C "$store/amd64" --exclude=./var/cache/apt -cf - . | limit_s=600 docker import --change 'ENV PIP_NO_INDEX=1' \
        --change 'ENV PIP_FIND_LINKS=/wheels' --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin' - coldloop-base
fi
tried="Docker Engine $(docker version --format '{{.Server.Version}} on {{.Server.Arch}}'), Compose $(docker compose version --short)"
tried+=", base image $(docker run --rm --network none coldloop-base sh -c 'echo "Debian $(cat /etc/debian_version) with $(python3 -V)"')"
step "$tried"

step "A clone of the working tree, with core.autocrlf=true, that other users cannot read"
mkdir origin
git -C "$root" ls-files -z --cached --others --exclude-standard | tar -C "$root" --null --ignore-failed-read -T - -cf - | tar -C origin -xf -
git -C origin init --quiet
git -C origin add --all --force
git -C origin -c user.name=check -c user.email=check@localhost commit --quiet --no-verify --no-gpg-sign --message "The working tree"
umask 027
git clone --quiet --config core.autocrlf=true origin coldloop
cd coldloop
exits 1 grep -q $'\r' deploy/* scripts/*.sh
mkdir own
printf '[run]\nduration_s = 2\nsettle_s = 0\n[requirements]\ntailpipe_hc_g = 0.001\n' >fails.toml
printf '[run]\nduration_s = 2\nsettle_s = 0\n' >short.toml
printf '[run]\nduration_s = 2\nsettle_s = 0\n[link]\ntransport = "udp"\n' >udp.toml
printf '[run]\nduration_s = 600\n' >long.toml
printf '[run]\nduration = 2\n' >invalid.toml
"$python" examples/dc_motor/build_fmu.py own/motor.fmu
sed 's/^model = "motor.py"/model = "motor.fmu"/' examples/dc_motor/motor.toml >own/motor.toml
grep -q '^model = "motor.fmu"' own/motor.toml
cp examples/dc_motor/speed_pi.py own/
cc -O2 -shared -fPIC -I"$("$python" -P -m coldloop include)" examples/pi/pi.c -o own/pi.so -lm
echo 'raise RuntimeError("a planted fault")' >own/broken.py
echo private | tee private.key own/private.key private.csv own/private.csv >own/private.py
chmod 600 own/*.*
chown -R $user:$user .
[ "$(stat -c %a .)" = 750 ]

step "up builds one image, and passes the default run without compiling"
limit_s=900 compose up
expect passed 2000
[ "$(docker images --format '{{.Repository}}:{{.Tag}}' | grep -v ^coldloop-base:)" = $image ]
nothing_compiled

step "up over UDP, also without compiling"
SCENARIO=udp.toml compose up
expect passed 100
went_over_udp
nothing_compiled

step "up, twice in the same containers, with a plant and a controller in Python"
for _ in 1 2; do
    SCENARIO=examples/dc_motor/motor.toml CONTROLLER=examples/dc_motor/speed_pi.py compose up
    expect passed 800
done
[ "$(statuses)" = "0 0 0" ]
for service in plant ecu monitor; do
    [ "$(docker inspect --format '{{.Config.User}}' coldloop-$service-1)" = 10001:10001 ]
done

step "The image holds no key, and none of the user's files"
found=$(docker run --rm --user 0 --network none --entrypoint find $image / -xdev -name '*.key' -o -name private.csv -o -name private.py -not -path '*/site-packages/*')
[ -z "$found" ]
step "Outside Compose, the image's user cannot override file permissions"
exits 126 docker run --rm --network none --entrypoint sh $image -c '/opt/coldloop/bin/setpriv-project true' 2>/dev/null
step "Priority reaches a user who starts with no capabilities; its refusal is no failure"
budget=()
if [ -e /sys/fs/cgroup/cpu/cpu.rt_runtime_us ]; then
    docker run --rm --network none --cap-add SYS_NICE --cap-add IPC_LOCK $image doctor | grep CONFIG_RT_GROUP_SCHED
    budget=(--cpu-rt-runtime 100000)
fi
docker run --rm --network none --cap-add SYS_NICE --cap-add IPC_LOCK "${budget[@]}" $image doctor | grep "Real-time priority: FIFO"
docker run --rm --network none --cap-drop ALL $image run --set run.duration_s=1 --set run.settle_s=0 | grep "priority: plant refused"

step "The DC motor as an FMU with its own controller: the verdict as exit status, and a page that answers"
compose down
docker image rm $image >/dev/null # As for a user who starts with this command.
SCENARIO=own/motor.toml CONTROLLER=own/speed_pi.py compose run --rm --service-ports monitor &
await page_answers
wait $!
expect passed 800
compose down
step "A controller in C, and a failed requirement as exit status"
SCENARIO=fails.toml CONTROLLER=own/pi.so exits 1 compose run --rm monitor
expect failed 100
grep -q '"controller": "pi' "$(find runs -name summary.json | sort | tail -n 1)"
compose down

step "An invalid scenario or a missing controller starts nothing"
SCENARIO=invalid.toml exits 1 compose up
said duration_s
CONTROLLER=own/missing.py exits 1 compose up
said "no such file"
[ -z "$(docker ps --quiet)" ]
compose down

step "When a service fails, the others end"
SCENARIO=own/motor.toml CONTROLLER=own/broken.py limit_s=60 compose up
said "a planted fault"
[ "$(statuses)" = "3 2 3" ]

step "The user, and nobody else, can tune a run"
SCENARIO=long.toml compose up &
await page_answers
live=$(live_file)
for group in $stranger $user; do
    peek=(env --chdir "${live%/*}" setpriv --reuid "$stranger" --regid "$group" --clear-groups test -r)
    "${peek[@]}" recording.mcap
    exits 1 "${peek[@]}" live.url
done
docker run --rm --network host --cap-drop ALL --user $user:$user --volume ./runs:/work/runs $image tune "${live%/*}" beta_air=0.45
step "When a service is killed, the others end"
docker kill coldloop-monitor-1
wait $!
said "the monitor service was killed"
[ "$(statuses)" = "3 3 137" ]
as $user rm -r "${live%/*}"
compose down

step "A tree that has CRLF line ends, built over the volume of the earlier image"
earlier=$(docker image inspect --format '{{.Id}}' $image)
git -c safe.directory="$PWD" grep -I -l -z '' | xargs -0 sed -i 's/$/\r/'
grep -q $'\r' deploy/prepare.py
SCENARIO=short.toml limit_s=900 compose up --build
expect passed 100
[ "$(docker image inspect --format '{{.Id}}' $image)" != "$earlier" ]
nothing_compiled
compose down

step "A remote ECU over UDP, which reaches the published port before the plant listens"
remote() { SCENARIO=udp.toml compose --file docker-compose.remote.yml "$@"; }
remote run --rm prepare
[ "$(stat -c '%u %a' pairing/ecu.key)" = "$user 600" ]
docker run --detach --name silent --publish 127.0.0.1:5555:5555 coldloop-base sleep 100
(cd "$root" && exec timeout 300 "$python" -m coldloop ecu --plant tcp://127.0.0.1:5555 --key "$work/coldloop/pairing/ecu.key") >"$work/ecu.log" 2>&1 &
ecu=$!
await grep -q "Looking for the plant" "$work/ecu.log"
sleep 6
docker rm --force silent
limit_s=240 remote up
wait $ecu
cat "$work/ecu.log"
exits 1 grep -q handshake "$work/ecu.log"
expect passed 100
went_over_udp
remote down --volumes

step "The user can delete the runs"
as $user rm -r runs pairing
step "All compose checks passed on $tried"
