# Two authorities, their stores, and a service behind a sidecar, on one machine. docs/deployment.md has the steps.
# The containers' network is private to that machine, so it is plaintext.
name: countersign

x-program: &program
  image: countersign
  pull_policy: never
  read_only: true
  cap_drop: [ALL]

x-authority: &authority
  <<: *program
  restart: unless-stopped
  stop_grace_period: 30s
  command:
    - countersign
    - serve
    - --data-dir=/var/lib/countersign
    - --issuer=http://localhost:7401
    - --grpc-listen=0.0.0.0:7400
    - --http-listen=0.0.0.0:7401
    - --metrics-listen=0.0.0.0:7402
    - --allow-plaintext
    - --database-url=postgres://countersign@postgres/countersign
    - --database-password-file=/run/secrets/database-password
    - --redis-url=redis://redis
  secrets: [database-password]
  # Shared, so that both have the master key that the first start writes.
  volumes: [authority:/var/lib/countersign]
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}
  healthcheck:
    test: [CMD, countersign, key, jwks]
    interval: 5s

services:
  authority-1:
    <<: *authority
    # Only here: services that build one tag at the same time make each other fail.
    pull_policy: build
    build: {context: .., dockerfile: deploy/Dockerfile}
    ports: ["127.0.0.1:7400:7400", "127.0.0.1:7401:7401", "127.0.0.1:7402:7402"]

  authority-2: *authority

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: countersign
      POSTGRES_PASSWORD_FILE: /run/secrets/database-password
    secrets: [database-password]
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, countersign]
      interval: 2s

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes"]
    volumes: [redis:/data]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s

  # Gives the sidecar a key that cannot issue.
  enrol:
    <<: *program
    network_mode: service:authority-1
    command:
      - sh
      - -c
      - >-
        test -e /var/lib/countersign-sidecar/api.key ||
        countersign client create sample-sidecar --role verifier --audience api
        --api-key-file /var/lib/countersign/admin.key --out /var/lib/countersign-sidecar/api.key
    volumes: [authority:/var/lib/countersign:ro, sidecar:/var/lib/countersign-sidecar]
    depends_on:
      authority-1: {condition: service_healthy}

  sidecar:
    <<: *program
    restart: unless-stopped
    stop_grace_period: 30s
    command:
      - countersign-sidecar
      - --authority=http://authority-1:7400,http://authority-2:7400
      - --allow-plaintext
      - --api-key-file=/var/lib/countersign-sidecar/api.key
      - --audience=api
      - --state-dir=/var/lib/countersign-sidecar-state
      - --upstream=http://service:80
      - --proxy-listen=0.0.0.0:8080
      - --metrics-listen=0.0.0.0:7412
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:7412:7412"]
    networks: [default, service]
    volumes: [sidecar:/var/lib/countersign-sidecar:ro, sidecar-state:/var/lib/countersign-sidecar-state]
    depends_on:
      enrol: {condition: service_completed_successfully}

  # Answers with the headers that it was sent. Only the sidecar can reach it.
  service:
    image: traefik/whoami:v1.10
    restart: unless-stopped
    networks: [service]

networks:
  service: {internal: true}

secrets:
  database-password: {file: ./database-password}

volumes:
  authority:
  sidecar:
  sidecar-state:
  postgres:
  redis:
