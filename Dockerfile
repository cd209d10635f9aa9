# One image for plant, ECU and monitor, on amd64 and arm64. BASE is any Debian with Python 3.11 or later.
ARG BASE=python:3.12-slim

FROM ${BASE} AS needs
COPY pyproject.toml ./
RUN python3 -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; print(*project["dependencies"], *project["optional-dependencies"]["fmu"], sep="\n")' > /needs.txt \
    && sort -o /needs.txt /needs.txt

# A checkout from Windows may have CRLF line ends, with which no script starts.
FROM ${BASE} AS source
WORKDIR /source
COPY . .
RUN sed -i 's/\r$//' constraints.txt deploy/entrypoint.sh deploy/*.py \
    && install -D -m 755 -t /built/bin deploy/entrypoint.sh deploy/*.py

# The dependencies have a layer of their own, so that a change to the code does not fetch them again.
FROM ${BASE} AS dependencies
COPY --from=needs /needs.txt /opt/coldloop/
COPY --from=source /source/constraints.txt /opt/coldloop/
RUN python3 -m venv /opt/coldloop \
    && /opt/coldloop/bin/pip install --no-cache-dir --constraint /opt/coldloop/constraints.txt --requirement /opt/coldloop/needs.txt

FROM dependencies AS package
COPY --from=source /source /source
# Numba takes a kernel for stale if its source's time has changed, and a saved image keeps only whole seconds.
RUN /opt/coldloop/bin/pip install --no-cache-dir --no-deps --prefix /built /source \
    && python3 -c 'import os, pathlib; [os.utime(path, (int(path.stat().st_mtime),) * 2) for path in pathlib.Path("/built").rglob("*.py")]'

FROM dependencies
# Docker gives cap_add only to root. These copies of setpriv have file capabilities, and pass on those that the
# container was granted: SYS_NICE and IPC_LOCK (bits 23 and 14) for real time, and DAC_OVERRIDE and SETPCAP (1 and 8)
# to read a private project folder. Docker grants those by default, so their copy is only for a group that Compose adds.
RUN install -m 755 /usr/bin/setpriv /opt/coldloop/bin/setpriv-realtime \
    && install -m 750 -g 10002 /usr/bin/setpriv /opt/coldloop/bin/setpriv-project \
    && python3 -c 'import os, struct; [os.setxattr(f"/opt/coldloop/bin/setpriv-{name}", "security.capability", struct.pack("<5I", 2 << 24, 1 << 23 | 1 << 14 | more, 0, 0, 0)) for name, more in (("realtime", 0), ("project", 1 << 1 | 1 << 8))]' \
    || echo "No file capabilities here: containers may lack real-time priority, and read only files that all can read."
RUN useradd --uid 10001 --no-create-home coldloop \
    && install -d -o coldloop -g coldloop /state /state/cache /opt/coldloop/kernels /work /work/runs
ENV PATH=/opt/coldloop/bin:$PATH XDG_CONFIG_HOME=/state XDG_CACHE_HOME=/state/cache
COPY --from=package /built /opt/coldloop
USER 10001:10001
WORKDIR /work
# Short runs compile the kernels for this processor; their verdicts do not matter. A volume at /state hides them once
# it has content, so prepare.py renews it from the copy whenever the stamp differs.
RUN for kind in dsmc2 dsmc2-net; do \
        coldloop run --no-page --priority 0 --set run.duration_s=1 --set run.settle_s=0 --set controller.kind=$kind \
            --set link.transport=udp --out /tmp/warm > /dev/null \
        || [ $? = 1 ] || echo "The kernels of $kind will be compiled by its first run."; \
        rm -rf /tmp/warm; \
    done \
    && cat /proc/sys/kernel/random/uuid > /state/cache/stamp \
    && cp -a /state/cache/. /opt/coldloop/kernels
COPY --from=source /built /opt/coldloop
ENTRYPOINT ["entrypoint.sh"]
CMD ["run"]
