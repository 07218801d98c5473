# Adds a mirror in a folder of the host to docker-compose.yml: see docs/operations.md.
x-mirror: &mirror
  environment:
    ECGARCHIVE_MIRROR_DIR: /mirror
  volumes:
    - ${ECGARCHIVE_MIRROR_VOLUME:?set ECGARCHIVE_MIRROR_VOLUME to a folder on another disk}:/mirror

services:
  web: *mirror
  worker: *mirror
  long-worker: *mirror
  scheduler: *mirror
