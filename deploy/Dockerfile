# From the root of the repository: docker build -f deploy/Dockerfile -t larder .
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path crates/larder-server --root /built

FROM debian:bookworm-slim
RUN useradd --uid 10001 larder && install -d -o larder /data
COPY --from=build /built/bin/larder /usr/local/bin/larder
USER 10001
WORKDIR /data
# Published ports need this, and so the server asks for a password or LARDER_ALLOW_NO_PASSWORD.
ENV LARDER_BIND=0.0.0.0
EXPOSE 9090 7788
HEALTHCHECK --start-period=5m CMD ["larder", "ping"]
ENTRYPOINT ["larder"]
CMD ["serve"]
