# Both programs, in one image. From the repository's root: docker build -f deploy/Dockerfile -t countersign .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package countersign --package countersign-sidecar --no-default-features

FROM debian:bookworm-slim
# The system's roots, for PostgreSQL, Redis, SMTP and other issuers.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/countersign /source/target/release/countersign-sidecar /usr/local/bin/
RUN install --directory --owner=10001 --group=10001 --mode=700 \
    /var/lib/countersign /var/lib/countersign-sidecar /var/lib/countersign-sidecar-state
USER 10001:10001
CMD ["countersign", "--help"]
