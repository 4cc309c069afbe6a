# Tapewell on a virtual library, with Prometheus and Grafana, all on this machine's loopback. See docs/install.md.
name: tapewell

services:
  tapewell:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: tapewell
    # The host name is the node's name, and would otherwise change with each container.
    hostname: tapewell
    environment:
      TAPEWELL_ACCESS_KEY: ${TAPEWELL_ACCESS_KEY:-}
      TAPEWELL_SECRET_KEY: ${TAPEWELL_SECRET_KEY:-}
    ports:
      - 127.0.0.1:9000:9000
      - 127.0.0.1:9001:9001
    volumes:
      - data:/var/lib/tapewell
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Time to write an index, rewind, and put each cartridge back.
    stop_grace_period: 30m
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.5
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./monitoring/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the admin user of Grafana}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tapewell.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./monitoring/grafana-datasource.yml:/etc/grafana/provisioning/datasources/tapewell.yml:ro
      - ./monitoring/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/tapewell.yml:ro
      - ./monitoring/dashboard.json:/etc/grafana/dashboards/tapewell.json:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  data:
  prometheus:
  grafana:
