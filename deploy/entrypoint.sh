#!/bin/sh
# Runs a coldloop command, with those of the capabilities that it can use which the container has been granted.

# A run belongs to this container's user, yet the host's user must be able to delete it. Where prepare.py
# could give ./runs an access list, that list takes the place of this mask.
[ "$1" = monitor ] && umask 0

if [ "$1" = ecu ] && [ -n "${CONTROLLER:-}" ]; then
    shift
    set -- ecu "--controller=$CONTROLLER" "$@"
fi

case ${COLDLOOP_SERVICES:+compose}:$1 in
compose:plant | compose:ecu | compose:monitor) set -- supervise.py "$COLDLOOP_SERVICES" "$1" coldloop "$@" ;;
*) set -- coldloop "$@" ;;
esac

# Without the secure bit, access(2) would ignore the capability, and call a file unreadable that can be read.
project="setpriv-project --securebits +no_setuid_fixup" realtime=+sys_nice,+ipc_lock
for choice in "$project $realtime,+dac_override" "$project +dac_override" "setpriv-realtime $realtime"; do
    grant="${choice% *} --inh-caps ${choice##* } --ambient-caps ${choice##* }"
    if $grant true 2>/dev/null; then
        exec $grant "$@"
    fi
done
exec "$@"
