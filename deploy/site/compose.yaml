name: waypost-site

x-migrated: &migrated
  migrate: {condition: service_completed_successfully}

x-broker: &broker
  MQTT_URL: mqtt://_waypost:${MQTT_PASSWORD:?set it in .env}@mosquitto:1883

# A name without a value is passed on from .env or the shell, if it is set there.
x-hub: &hub
  WAYPOST_FLEET_URL:
  WAYPOST_FLEET_TOKEN:
  WAYPOST_FLEET_TENANT:
  WAYPOST_FLEET_ALLOW_HTTP:
  WAYPOST_FLEET_BATCH_MAX_BYTES:
  WAYPOST_FLEET_BATCH_SIZE:
  WAYPOST_FLEET_GZIP:
  WAYPOST_FLEET_INTERVAL_SECONDS:
  WAYPOST_FLEET_TIMEOUT_SECONDS:
  HTTPS_PROXY:
  HTTP_PROXY:
  ALL_PROXY:
  NO_PROXY:
  # Not passed on: the host's own would name a file that the container lacks.
  SSL_CERT_FILE: ${HUB_CA_FILE:-}

services:
  postgres:
    extends: {file: ../services.yaml, service: postgres}

  migrate:
    extends: {file: ../services.yaml, service: migrate}
    environment: {WAYPOST_MODE: site}
    depends_on:
      postgres: {condition: service_healthy}

  serve:
    extends: {file: ../services.yaml, service: serve}
    depends_on: *migrated

  work:
    extends: {file: ../services.yaml, service: waypost}
    command: [work]
    depends_on: *migrated

  notify:
    extends: {file: ../services.yaml, service: notify}
    depends_on: *migrated

  listen:
    extends: {file: ../services.yaml, service: waypost}
    command: [listen]
    environment: *broker
    depends_on:
      <<: *migrated
      mosquitto: {condition: service_started}

  push:
    extends: {file: ../services.yaml, service: waypost}
    profiles: [fleet]
    command: [push]
    environment: *hub
    volumes:
      - ./certificates:/certificates:ro
    depends_on: *migrated

  mosquitto:
    extends: {file: ../services.yaml, service: base}
    image: eclipse-mosquitto:2.0
    ports: ["8883:8883"]
    volumes:
      - mosquitto:/mosquitto/data
      - ../mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ../mosquitto/promise.conf:/mosquitto/config/conf.d/promise.conf:ro
      - ../mosquitto/acl:/mosquitto/config/acl:ro
      - ./mosquitto:/mosquitto/secrets

  admin:
    extends: {file: ../services.yaml, service: admin}
    profiles: [admin]
    environment:
      <<: [*broker, *hub]
    volumes:
      - ./backups:/backups
      - ./certificates:/certificates:ro
    depends_on:
      postgres: {condition: service_healthy}

  grafana:
    extends: {file: ../services.yaml, service: grafana}

  proxy:
    extends: {file: ../services.yaml, service: proxy}

volumes:
  grafana:
  postgres:
  proxy:
  mosquitto:
