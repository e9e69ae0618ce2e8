# tripcast on one machine, fed with a synthetic fleet. See docs/deployment.md.
#
#   docker compose up --build --detach
#   docker compose exec dashboard cat /run/tripcast/token    # the password for ports 8050 and 3000
name: tripcast

x-tripcast: &tripcast
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-broker: &broker
  TRIPCAST_BROKER: kafka:19092
  # `follow` reads starts, ends and GPS fixes; `cut` the fixes alone; `off` no fixes.
  TRIPCAST_POSITIONS: ${TRIPCAST_POSITIONS:-follow}
  TRIPCAST_PLANS: "true"

# Inside a container a server must listen on every address, which takes a token.
x-server: &server
  <<: *broker
  TRIPCAST_HOST: 0.0.0.0
  TRIPCAST_CONFIG: /run/tripcast/token.toml

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 2m

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_LISTENERS: STACK://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: STACK:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # The dashboard shows what the topics hold, and a change of habits takes weeks to show.
      KAFKA_LOG_RETENTION_HOURS: 2160
    healthcheck:
      <<: *health
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]

  token:
    <<: *tripcast
    entrypoint: [python, /opt/deploy/make_token.py]
    command: [/run/tripcast]
    environment:
      TRIPCAST_TOKEN: ${TRIPCAST_TOKEN:-}
    volumes: ["token:/run/tripcast"]

  topics:
    <<: *tripcast
    command: [topics, --partitions, "8"]
    environment: *broker
    depends_on:
      kafka: {condition: service_healthy}

  worker:
    <<: *tripcast
    command: [worker, --from, earliest]
    restart: unless-stopped
    stop_grace_period: 1m
    deploy:
      replicas: 2
      # A worker sizes its cache to this.
      resources: {limits: {memory: "${WORKER_MEMORY:-2G}"}}
    environment:
      <<: *server
      TRIPCAST_DATA_DIR: /data
    # With no host port and no volume name, each replica gets its own of both.
    ports: ["127.0.0.1::6066"]
    volumes: ["/data", "token:/run/tripcast:ro"]
    depends_on: &prepared
      token: {condition: service_completed_successfully}
      topics: {condition: service_completed_successfully}
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/deploy/probe.py, "6066", /readyz]

  simulate:
    <<: *tripcast
    command: [simulate, --points, --seed, "1", --out, /data/fleet/cars.csv]
    environment:
      TRIPCAST_VEHICLES: ${VEHICLES:-40}
      TRIPCAST_DAYS: ${DAYS:-60}
      TRIPCAST_FIX_INTERVAL_S: 30
    volumes: ["trips:/data"]

  simulate-vans:
    <<: *tripcast
    command:
      [simulate, --rounds, --points, --out, /data/fleet/vans.csv, --plans-out, /data/plans.jsonl]
    environment:
      TRIPCAST_VEHICLES: ${VANS:-4}
      TRIPCAST_DAYS: ${DAYS:-60}
      TRIPCAST_FIX_INTERVAL_S: 30
    volumes: ["trips:/data"]

  replay:
    <<: *tripcast
    command:
      [replay, /data/fleet, --plans-file, /data/plans.jsonl, --speed, "${REPLAY_SPEED:-7200}"]
    environment: *broker
    volumes: ["trips:/data:ro"]
    depends_on:
      simulate: {condition: service_completed_successfully}
      simulate-vans: {condition: service_completed_successfully}
      worker: {condition: service_healthy}

  dashboard:
    <<: *tripcast
    command: [dashboard]
    restart: unless-stopped
    environment:
      <<: *server
      TRIPCAST_INDEX_DIR: /data
    ports: ["127.0.0.1:8050:8050"]
    volumes: ["dashboard:/data", "token:/run/tripcast:ro"]
    depends_on: *prepared
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/deploy/probe.py, "8050", /healthz]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
      - token:/run/tripcast:ro
    depends_on:
      token: {condition: service_completed_successfully}
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/tripcast/token
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tripcast.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
      - token:/run/tripcast:ro
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  dashboard:
  grafana:
  kafka:
  prometheus:
  token:
  trips:
