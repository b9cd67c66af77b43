name: waypost-site

x-migrated: &migrated
  migrate: {condition: service_completed_successfully}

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

  listen:
    extends: {file: ../services.yaml, service: waypost}
    command: [listen]
    environment:
      MQTT_URL: mqtt://_waypost:${MQTT_PASSWORD:?set it in .env}@mosquitto:1883
    depends_on:
      <<: *migrated
      mosquitto: {condition: service_started}

  push:
    extends: {file: ../services.yaml, service: waypost}
    profiles: [fleet]
    command: [push]
    environment:
      WAYPOST_FLEET_URL: ${WAYPOST_FLEET_URL:-}
      WAYPOST_FLEET_TOKEN: ${WAYPOST_FLEET_TOKEN:-}
    depends_on: *migrated

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    ports: ["8883:8883"]
    volumes:
      - mosquitto:/mosquitto/data
      - ../mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ../mosquitto/promise.conf:/mosquitto/config/conf.d/promise.conf:ro
      - ../mosquitto/acl:/mosquitto/config/acl:ro
      - ./mosquitto:/mosquitto/secrets

  grafana:
    extends: {file: ../services.yaml, service: grafana}

  proxy:
    extends: {file: ../services.yaml, service: proxy}

volumes:
  grafana:
  postgres:
  proxy:
  mosquitto:
