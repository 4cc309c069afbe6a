# From the repository's root: docker build -f docker/Dockerfile -t tapewell .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo install --locked --path gateway --root /out --target-dir target

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 tapewell \
    && useradd --uid 10001 --gid tapewell --groups tape --home-dir /var/lib/tapewell tapewell \
    && install -d -o tapewell -g tapewell -m 700 /var/lib/tapewell
COPY --from=build /out/bin/tapewell /usr/local/bin/

# These are variables, not a file, so they override one mounted at /etc/tapewell/tapewell.toml.
ENV TAPEWELL_DATA_DIR=/var/lib/tapewell \
    TAPEWELL_LISTEN=0.0.0.0:9000 \
    TAPEWELL_ADMIN_LISTEN=0.0.0.0:9001
USER 10001
WORKDIR /var/lib/tapewell
VOLUME /var/lib/tapewell
EXPOSE 9000 9001
HEALTHCHECK --start-period=5m CMD ["curl", "-fsS", "http://127.0.0.1:9001/healthz"]
ENTRYPOINT ["tapewell"]
CMD ["serve"]
