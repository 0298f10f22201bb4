# Build from the repository's root:
#   docker build -f deploy/Dockerfile -t hibridge .
# Or around a binary built outside, which pulls no image at all:
#   deploy/stage-rootfs target/release/hibridge target/rootfs
#   docker build -f deploy/Dockerfile -t hibridge --build-context rootfs=target/rootfs .

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin hibridge \
    && deploy/stage-rootfs target/release/hibridge /rootfs

FROM scratch AS rootfs
COPY --from=build /rootfs /

FROM scratch
LABEL org.opencontainers.image.title="hibridge" \
    org.opencontainers.image.description="An IoT gateway between MQTT, HTTP and the XMPP IoT protocols" \
    org.opencontainers.image.licenses="Apache-2.0"
# That stage holds the image and nothing else.
# hadolint ignore=DL3067
COPY --from=rootfs / /
# A new volume takes this folder's owner.
COPY --from=rootfs --chown=65532:65532 /var/empty /data
USER 65532:65532
WORKDIR /data
VOLUME /data
ENV PATH=/usr/bin
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=1m \
    CMD ["/usr/bin/hibridge", "health", "--config", "/etc/hibridge/bridge.yaml"]
ENTRYPOINT ["/usr/bin/hibridge"]
CMD ["run", "--config", "/etc/hibridge/bridge.yaml"]
