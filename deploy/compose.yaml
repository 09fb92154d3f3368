# One site. docs/deploy.md shows how to make .env and chargers.env, which hold the secrets.
name: flexdepot

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: { driver: local }

x-flexdepot: &flexdepot
  <<: *confined
  build: { context: .., dockerfile: deploy/Dockerfile }
  read_only: true
  tmpfs: [/tmp]
  depends_on: [mosquitto]

x-settings: &settings
  FLEXDEPOT_MQTT__URL: mqtt://mosquitto:1884
  FLEXDEPOT_STORE__PATH: /var/lib/flexdepot/state.db

services:
  controller:
    <<: *flexdepot
    command: [run, --config, /etc/flexdepot/site.toml]
    environment:
      <<: *settings
      FLEXDEPOT_MQTT__USERNAME: controller
      FLEXDEPOT_MQTT__PASSWORD: ${CONTROLLER_PASSWORD:?}
      FLEXDEPOT_HTTP__LISTEN: 0.0.0.0:9464
      FLEXDEPOT_HTTP__TOKEN: ${PAGE_TOKEN:?}
    volumes: ["./site:/etc/flexdepot:ro", "controller:/var/lib/flexdepot"]
    ports: ["${PAGE_ADDRESS:-127.0.0.1}:9464:9464"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz')"]
      start_period: 60s

  bridge:
    <<: *flexdepot
    command: [bridge, --config, /etc/flexdepot/site.toml]
    env_file: chargers.env
    environment:
      <<: *settings
      FLEXDEPOT_OCPP__LISTEN: 0.0.0.0:9000
      FLEXDEPOT_OCPP__METRICS_LISTEN: 0.0.0.0:9465
      FLEXDEPOT_MQTT__USERNAME: bridge
      FLEXDEPOT_MQTT__PASSWORD: ${BRIDGE_PASSWORD:?}
    volumes: ["./site:/etc/flexdepot:ro", "bridge:/var/lib/flexdepot"]
    ports: ["${DEVICE_ADDRESS:-127.0.0.1}:9000:9000"]

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    read_only: true
    tmpfs: [/tmp]
    working_dir: /mosquitto
    entrypoint: [sh, config/start.sh]
    environment:
      CONTROLLER_PASSWORD: ${CONTROLLER_PASSWORD:?}
      BRIDGE_PASSWORD: ${BRIDGE_PASSWORD:?}
    volumes: ["./mosquitto:/mosquitto/config:ro", "mosquitto:/mosquitto/data"]
    ports: ["${DEVICE_ADDRESS:-127.0.0.1}:1883:1883"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    read_only: true
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=400d
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/flexdepot.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/flexdepot.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/flexdepot.yml:ro
      - ./grafana/flexdepot.json:/etc/grafana/dashboards/flexdepot.json:ro
      - grafana:/var/lib/grafana
    ports: ["${PAGE_ADDRESS:-127.0.0.1}:3000:3000"]

volumes:
  controller:
  bridge:
  mosquitto:
  prometheus:
  grafana:
