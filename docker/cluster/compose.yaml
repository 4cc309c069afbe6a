# Three nodes, PostgreSQL and a load balancer, on this machine's loopback. See docs/cluster.md.
name: tapewell-cluster

x-environment: &environment
  TAPEWELL_ACCESS_KEY: ${TAPEWELL_ACCESS_KEY:?choose the root access key}
  TAPEWELL_SECRET_KEY: ${TAPEWELL_SECRET_KEY:?choose the root secret key}
  TAPEWELL_DATABASE: postgres://tapewell:${POSTGRES_PASSWORD:?choose a password of letters and digits}@postgres/tapewell
  # The nodes share one volume, which holds a data_dir for each beside the cache and the virtual library.
  TAPEWELL_CACHE_PATH: /var/lib/tapewell/cache
  TAPEWELL_LIBRARY_PATH: /var/lib/tapewell/library
  TAPEWELL_LIBRARY_DRIVES: 3

x-node: &node
  build:
    context: ../..
    dockerfile: docker/Dockerfile
  volumes:
    - shared:/var/lib/tapewell
  depends_on:
    postgres:
      condition: service_healthy
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30m
  restart: unless-stopped

services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: tapewell
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "tapewell"]
      interval: 2s
      retries: 60
    restart: unless-stopped

  a:
    <<: *node
    environment:
      <<: *environment
      TAPEWELL_NODE: a
      TAPEWELL_DATA_DIR: /var/lib/tapewell/a
      TAPEWELL_LIBRARY_OWN_DRIVES: 1
    ports:
      - 127.0.0.1:9001:9001

  b:
    <<: *node
    environment:
      <<: *environment
      TAPEWELL_NODE: b
      TAPEWELL_DATA_DIR: /var/lib/tapewell/b
      TAPEWELL_LIBRARY_OWN_DRIVES: 2

  c:
    <<: *node
    environment:
      <<: *environment
      TAPEWELL_NODE: c
      TAPEWELL_DATA_DIR: /var/lib/tapewell/c
      TAPEWELL_LIBRARY_OWN_DRIVES: 3

  balancer:
    image: haproxy:2.8
    ports:
      - 127.0.0.1:9000:9000
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    restart: unless-stopped

volumes:
  postgres:
  shared:
