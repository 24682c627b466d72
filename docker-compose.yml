# The demonstration: `docker compose up --build`, then open http://127.0.0.1:8599 or run `subbeam watch`.
# The stages are --open to each other on their own network. Only this host can reach the published ports.

x-service: &service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped  # also after a reboot. A source that has played a recording to its end plays it again.
  stop_grace_period: 30s
  tmpfs: [/tmp]
  volumes:
    - ./services:/etc/subbeam/services:ro
    - kernels:/var/cache/subbeam
    - state:/var/lib/subbeam

x-health: &health
  interval: 10s
  timeout: 8s
  retries: 3
  start_period: 120s  # on another kind of processor, the first start compiles the kernels

services:
  source:
    <<: *service
    command:
      - source
      - --config=services/source.toml
      - --bind=tcp://0.0.0.0:5596
      - --metrics=0.0.0.0:9596
      - --state=/var/lib/subbeam/source
      - --open
    healthcheck:
      <<: *health
      test: [CMD, subbeam, status, "tcp://127.0.0.1:5596"]

  beamformer:
    <<: *service
    command:
      - beamformer
      - --config=services/beamformer.toml
      - --input=tcp://source:5596
      - --bind=tcp://0.0.0.0:5597
      - --metrics=0.0.0.0:9597
      - --state=/var/lib/subbeam/beamformer
      - --open
    healthcheck:
      <<: *health
      test: [CMD, subbeam, status, "tcp://127.0.0.1:5597"]

  tracker:
    <<: *service
    command:
      - tracker
      - --config=services/tracker.toml
      - --input=tcp://beamformer:5597
      - --bind=tcp://0.0.0.0:5598
      - --metrics=0.0.0.0:9598
      - --open
    healthcheck:
      <<: *health
      test: [CMD, subbeam, status, "tcp://127.0.0.1:5598"]

  tester:
    <<: *service
    command:
      - tester
      - --config=services/tester.toml
      - --input=tcp://tracker:5598
      - --bind=tcp://0.0.0.0:5599
      - --metrics=0.0.0.0:9599
      - --state=/var/lib/subbeam/tester
      - --open
    ports: ["127.0.0.1:5599:5599", "127.0.0.1:9599:9599"]
    healthcheck:
      <<: *health
      test: [CMD, subbeam, status, "tcp://127.0.0.1:5599"]

  viewer:
    <<: *service
    command:
      - view
      - tcp://tester:5599
      - --config=services/viewer.toml
      - --host=0.0.0.0
      - --port=8599
      - --open
    ports: ["127.0.0.1:8599:8599"]
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8599/health')"]

volumes:
  kernels:
  state:
