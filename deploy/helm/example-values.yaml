# A secured cluster, fed by Traccar. See docs/deployment.md.
image: {repository: registry.example.com/tripcast, tag: "1"}
tokenSecret: {name: tripcast-token}

settings:
  broker: kafka.example.com:9093
  security_protocol: sasl_ssl
  sasl_mechanism: SCRAM-SHA-512
  sasl_username: tripcast
  ssl_ca_file: /etc/tripcast/files/kafka-ca/ca.crt
  positions: cut
  plans: true
  timezone: Europe/Stockholm
secretSettings:
  sasl_password: {name: kafka-tripcast, key: password}
files:
  secrets: [kafka-ca]
  configMaps: [zones]

topics:
  settings: {partitions: 12, sasl_username: admin}
  secretSettings:
    sasl_password: {name: kafka-admin, key: password}

worker:
  replicas: 3
  settings:
    zones_file: /etc/tripcast/files/zones/zones.geojson
  storage: {size: 50Gi}

dashboard:
  settings: {allowed_host: fleet.example.com}
  indexClaim: tripcast-dashboard

bridges:
  traccar:
    settings: {format: traccar-positions}
