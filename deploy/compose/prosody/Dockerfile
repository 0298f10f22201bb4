# Debian's Prosody, which is the one that hibridge is tested against.
FROM docker.io/library/debian:bookworm-slim
# A pinned version would vanish with Debian's next security update.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends lua5.4 openssl prosody \
    && rm -rf /var/lib/apt/lists/*
# The package chooses the number.
# hadolint ignore=DL3066
USER prosody
CMD ["sh", "/etc/prosody/start.sh"]
