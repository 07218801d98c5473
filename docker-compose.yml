# POSTGRES_PASSWORD has no default. It goes into a URL, so use letters and digits only.
x-ecgarchive: &ecgarchive
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  environment:
    DATABASE_URL: postgresql://ecgarchive:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres/ecgarchive
    REDIS_URL: redis://redis:6379/0
    ECGARCHIVE_ALLOWED_HOSTS: ${ECGARCHIVE_ALLOWED_HOSTS:-}
    ECGARCHIVE_BEHIND_TLS_PROXY: ${ECGARCHIVE_BEHIND_TLS_PROXY:-}
  volumes:
    - state:/var/lib/ecgarchive
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_healthy

services:
  web:
    <<: *ecgarchive
    command: [serve, --host, 0.0.0.0, --no-worker]
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/readyz")
      start_period: 2m

  worker:
    <<: *ecgarchive
    command: [worker]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: ecgarchive
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, ecgarchive]
      interval: 5s
      start_period: 1m

  redis: # holds only nudges, so it needs no volume
    image: redis:7
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

volumes:
  state:
  database:
