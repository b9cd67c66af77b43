# The services that site/compose.yaml and hub/compose.yaml extend.
services:
  base:
    restart: unless-stopped
    # Docker's default driver never rotates a log, which would fill the database's disk.
    logging: {driver: local}

  postgres:
    extends: base
    image: postgres:18
    # Its last checkpoint can outlast the default of ten seconds, after which it would be killed.
    stop_grace_period: 2m
    shm_size: 1gb
    command: >-
      postgres -c shared_buffers=512MB -c max_wal_size=4GB
      -c random_page_cost=1.1 -c autovacuum_naptime=10s
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      OWNER_PASSWORD: ${OWNER_PASSWORD:?set it in .env}
      SERVICE_PASSWORD: ${SERVICE_PASSWORD:?set it in .env}
      ANALYST_PASSWORD: ${ANALYST_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql
      - ./postgres/logins.sql:/docker-entrypoint-initdb.d/logins.sql:ro
    healthcheck:
      # Over TCP, which opens only when the first start's set-up is done.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
      interval: 5s
      retries: 30

  waypost:
    extends: base
    # Only "migrate" builds it: builds of one tag run side by side, and collide.
    image: waypost
    pull_policy: never
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    environment:
      DATABASE_URL: postgresql://waypost_service:${SERVICE_PASSWORD}@postgres/waypost

  migrate:
    extends: waypost
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    restart: "no"
    entrypoint:
      - sh
      - -ec
      - |
        waypost migrate
        waypost tenants grant waypost_grafana '*'
    environment:
      DATABASE_URL: postgresql://waypost:${OWNER_PASSWORD}@postgres/waypost

  # For commands: docker compose run --rm admin doctor
  admin:
    extends: waypost
    restart: "no"
    command: [doctor]
    # Root, so that it may write to the host's folder of backups, whoever owns that.
    user: root
    cap_add: [DAC_OVERRIDE]
    working_dir: /backups
    environment:
      WAYPOST_AUTHOR:
      DATABASE_URL: postgresql://waypost:${OWNER_PASSWORD}@postgres/waypost

  serve:
    extends: waypost
    command: [serve]
    environment:
      # Its port is not published: only the proxy's forwarding headers can reach it.
      FORWARDED_ALLOW_IPS: "*"
      WAYPOST_ALLOWED_ORIGINS:
    healthcheck:
      test:
        - CMD
        - python
        - -c
        # Past any proxy, which Docker's client may have set for every container.
        - >-
          import urllib.request as r;
          r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/health')
      interval: 30s

  notify:
    extends: waypost
    command: [notify]
    environment:
      WAYPOST_WEBHOOK_NETWORKS:

  grafana:
    extends: base
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_SECURITY_ALLOW_EMBEDDING: "true"
      GF_SECURITY_COOKIE_SECURE: "true"
      GF_SERVER_ROOT_URL: https://${DOMAIN:?set it in .env}/grafana/
      GF_SERVER_SERVE_FROM_SUB_PATH: "true"
      ANALYST_PASSWORD: ${ANALYST_PASSWORD}
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

  proxy:
    extends: base
    image: caddy:2
    # Caddy offers HTTP/3 to every client, and that comes over UDP.
    ports: ["80:80", "443:443", "443:443/udp"]
    environment:
      DOMAIN: ${DOMAIN}
    volumes:
      - proxy:/data
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
