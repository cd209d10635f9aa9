# docker compose up                                       one run; the results go to ./runs
# SCENARIO=my.toml CONTROLLER=my.py docker compose up     your own files, from inside this folder
# docker compose down && docker compose run --rm --service-ports monitor     the verdict as the exit status

x-service: &service
  # prepare builds it. It is in no registry.
  image: coldloop:${COMPOSE_PROJECT_NAME:-local}
  pull_policy: never
  read_only: true
  # An FMU's library is unpacked there, and loaded.
  tmpfs: ["/tmp:exec"]
  cap_drop: [ALL]
  environment:
    CONTROLLER: ${CONTROLLER:-}
    # Where each service learns that another has failed.
    COLDLOOP_SERVICES: /state/services

x-loop: &loop
  <<: *service
  # With this group, the last two let a service read a project folder that is closed to other users.
  cap_add: [SYS_NICE, IPC_LOCK, DAC_OVERRIDE, SETPCAP]
  group_add: ["10002"]
  working_dir: /project
  volumes: ["state:/state", ".:/project:ro,z"]
  depends_on:
    prepare: {condition: service_completed_successfully}

services:
  prepare:
    <<: *service
    build:
      context: .
      args:
        BASE: ${BASE_IMAGE:-python:3.12-slim}
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, SETGID, SETPCAP, SETUID]
    network_mode: none
    entrypoint: [prepare.py]
    command: ["${SCENARIO:-examples/cold_start.toml}"]
    volumes: ["state:/state", ".:/project:ro,z", "./runs:/work/runs:z"]

  plant:
    <<: *loop
    command: [plant, "${SCENARIO:-examples/cold_start.toml}", --bind, "tcp://0.0.0.0:5555", --wait-for-monitor]

  ecu:
    <<: *loop
    command: [ecu, --plant, "tcp://plant:5555"]

  monitor:
    <<: *service
    command: [monitor, --plant, "tcp://plant:5555", --page-host, 0.0.0.0, --page-port, "${PAGE_PORT:-8050}"]
    volumes: ["state:/state", "./runs:/work/runs:z"]
    ports: ["127.0.0.1:${PAGE_PORT:-8050}:${PAGE_PORT:-8050}"]
    depends_on:
      prepare: {condition: service_completed_successfully}
      plant: {condition: service_started}
      ecu: {condition: service_started}

volumes:
  # Keys, compiled kernels, and how each service ended.
  state:
