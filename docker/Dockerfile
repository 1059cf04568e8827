# From the root of the repository: docker build -f docker/Dockerfile -t crescando .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --bin crescando && cp target/release/crescando /crescando

FROM debian:bookworm-slim
# Without a password the server takes clients on loopback only, so the client has to be in the container too.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends postgresql-client \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system crescando \
    && install --directory --owner crescando /data
COPY --from=build /crescando /usr/local/bin/crescando
USER crescando
ENV PGHOST=127.0.0.1 PGPORT=5433 PGUSER=postgres
VOLUME /data
HEALTHCHECK --interval=2s --start-period=5m CMD ["pg_isready", "--quiet"]
ENTRYPOINT ["crescando"]
CMD ["serve", "--data-dir", "/data"]
