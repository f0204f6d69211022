# phasord, Redis, Prometheus and Grafana. See docs/monitoring.md.
#
#   docker compose --profile demo up --build              with a simulated grid
#   PHASORD_SITE=/etc/phasord docker compose up --build   with the folder of your phasord.toml
#
# All use the host's network, so that UDP and multicast reach the daemon, and listen on loopback only.
name: phasord

x-service: &service
  network_mode: host
  restart: unless-stopped

x-phasord: &phasord
  <<: *service
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true

services:
  simulator:
    <<: *phasord
    profiles: [demo]
    command: [simulate, /usr/share/phasord/two-area.m, --scenario=swing, --streams=3, --history, --out=/site]
    volumes: ["simulated:/site", "kernels:/var/cache/phasord"]
    healthcheck:
      test: [CMD, test, -f, /site/phasord.toml]
      interval: 2s
      start_period: 5m

  phasord:
    <<: *phasord
    environment:
      PHASORD_REDIS_URL: redis://127.0.0.1:6379/0
    volumes: ["${PHASORD_SITE:-simulated}:/site", "state:/var/lib/phasord", "kernels:/var/cache/phasord"]
    depends_on:
      redis: {condition: service_started}
      simulator: {condition: service_healthy, required: false}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9712/healthz')"]
      start_period: 5m  # the first start compiles the kernels

  redis:
    <<: *service
    image: redis:7.4-alpine
    command: [redis-server, --bind, 127.0.0.1, --save, ""]  # the daemon's journal restores standing alarms

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    <<: *service
    image: grafana/grafana:11.6.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/phasord/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards/phasord:ro
      - grafana:/var/lib/grafana

volumes:
  simulated:
  state:
  kernels:
  prometheus:
  grafana:
