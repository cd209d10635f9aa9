# Plant and monitor, waiting for an ECU on another host. PLANT_HOST is this host's address on their network:
#
#   PLANT_HOST=192.0.2.10 docker compose -f docker-compose.remote.yml up
#
# The ECU's key appears as ./pairing/ecu.key, and stays the same from run to run.
# docker-compose.yml explains the settings that the two files share.

x-service: &service
  image: coldloop:${COMPOSE_PROJECT_NAME:-local}
  pull_policy: never
  read_only: true
  tmpfs: ["/tmp:exec"]
  cap_drop: [ALL]
  environment:
    COLDLOOP_SERVICES: /state/services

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
    volumes: ["state:/state", ".:/project:ro,z", "./runs:/work/runs:z", "./pairing:/pairing:z"]

  plant:
    <<: *service
    cap_add: [SYS_NICE, IPC_LOCK, DAC_OVERRIDE, SETPCAP]
    group_add: ["10002"]
    working_dir: /project
    command: [plant, "${SCENARIO:-examples/cold_start.toml}", --bind, "tcp://0.0.0.0:5555", --wait-for-monitor, --wait, "0"]
    # The second is for a scenario with link.transport = "udp".
    ports:
      - "${PLANT_HOST:-127.0.0.1}:${PLANT_PORT:-5555}:5555"
      - "${PLANT_HOST:-127.0.0.1}:${PLANT_PORT:-5555}:5555/udp"
    volumes: ["state:/state", ".:/project:ro,z"]
    depends_on:
      prepare: {condition: service_completed_successfully}

  monitor:
    <<: *service
    command: [monitor, --plant, "tcp://plant:5555", --page-host, 0.0.0.0, --page-port, "${PAGE_PORT:-8050}", --wait, "0"]
    volumes: ["state:/state", "./runs:/work/runs:z"]
    ports: ["127.0.0.1:${PAGE_PORT:-8050}:${PAGE_PORT:-8050}"]
    depends_on:
      prepare: {condition: service_completed_successfully}
      plant: {condition: service_started}

volumes:
  # Keys, compiled kernels, and how each service ended.
  state:
