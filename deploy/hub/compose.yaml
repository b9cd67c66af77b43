name: waypost-hub

x-migrated: &migrated
  migrate: {condition: service_completed_successfully}

services:
  postgres:
    extends: {file: ../services.yaml, service: postgres}

  migrate:
    extends: {file: ../services.yaml, service: migrate}
    environment: {WAYPOST_MODE: hub}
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

  admin:
    extends: {file: ../services.yaml, service: admin}
    profiles: [admin]
    volumes:
      - ./backups:/backups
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
