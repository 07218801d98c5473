# Settings and secrets come from .env, and no secret has a default: see docs/operations.md.
x-ecgarchive: &ecgarchive
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  env_file: .env
  environment:
    # The password goes into a URL, so use letters and digits only.
    DATABASE_URL: postgresql://ecgarchive_service:${ECGARCHIVE_DATABASE_PASSWORD:?add ECGARCHIVE_DATABASE_PASSWORD to .env, as docs/operations.md shows}@postgres/ecgarchive
    POSTGRES_PASSWORD: "" # the superuser's, which .env would otherwise pass in
    REDIS_URL: redis://redis:6379/0
    ECGARCHIVE_SECRET_KEY: ${ECGARCHIVE_SECRET_KEY:?set ECGARCHIVE_SECRET_KEY}
    ECGARCHIVE_LOG_FORMAT: ${ECGARCHIVE_LOG_FORMAT:-json}
    ECGARCHIVE_ALIVE_FILE: /tmp/alive
  volumes:
    - state:/var/lib/ecgarchive # with an S3 store, only scratch files
    - ${ECGARCHIVE_BACKUPS:-backups}:/backups
    - ${ECGARCHIVE_IMPORTS:-./imports}:/imports:ro
  depends_on:
    database-role:
      condition: service_completed_successfully
    redis:
      condition: service_healthy
    s3:
      condition: service_healthy
      required: false
  healthcheck:
    test: [CMD-SHELL, find /tmp/alive -mmin -5 | grep -q .]
    start_period: 2m

services:
  web:
    <<: *ecgarchive
    command: [serve, --host, 0.0.0.0, --no-worker, --no-scheduler]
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
    command: [worker, --queue, short, --no-scheduler]

  long-worker:
    <<: *ecgarchive
    command: [worker, --queue, long, --no-scheduler]

  scheduler:
    <<: *ecgarchive
    command: [scheduler]

  postgres:
    image: postgres:17
    restart: unless-stopped
    shm_size: 256m
    environment:
      POSTGRES_USER: ecgarchive # the superuser, which only database-role uses
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, ecgarchive]
      interval: 5s
      start_period: 1m

  database-role: # runs at each start, and ends
    image: postgres:17
    command: [psql, --quiet, --set=role=ecgarchive_service, --file=/database-role.sql]
    environment:
      PGHOST: postgres
      PGUSER: ecgarchive
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      ECGARCHIVE_DATABASE_PASSWORD: ${ECGARCHIVE_DATABASE_PASSWORD:-}
    volumes:
      - ./docker/database-role.sql:/database-role.sql:ro
    depends_on:
      postgres:
        condition: service_healthy

  redis: # holds only broker messages, so it needs no volume
    image: redis:7
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

  s3: # one node and one copy, for trying the cluster set-up
    profiles: [s3]
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    environment:
      AWS_ACCESS_KEY_ID: ${ECGARCHIVE_S3_ACCESS_KEY_ID:-}
      AWS_SECRET_ACCESS_KEY: ${ECGARCHIVE_S3_SECRET_ACCESS_KEY:-}
    entrypoint: [sh, -c]
    command:
      - >-
        : "$${AWS_ACCESS_KEY_ID:?}" "$${AWS_SECRET_ACCESS_KEY:?}";
        exec weed server -dir=/data -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false
        -master.volumeSizeLimitMB=1024 -volume.max=0
        -s3 -s3.ip.bind=0.0.0.0 -s3.port.iceberg=0 -s3.port.lance=0
    volumes:
      - objects:/data
    healthcheck: # which also makes the bucket
      test:
        - CMD-SHELL
        - >-
          printf 's3.bucket.create -name ecgarchive\ns3.bucket.list\n'
          | weed shell -master=127.0.0.1:9333 | grep -q 'ecgarchive.*size'
      interval: 10s
      start_period: 1m

volumes:
  state:
  backups:
  database:
  objects:
