# From the repository's root:
#   docker build -f deploy/Dockerfile -t outrigger:0.1.0 .
#   docker build -f deploy/Dockerfile -t outrigger:0.1.0-capture --target capture .
# deploy/images builds the same two without a container engine.

FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends iptables tzdata
WORKDIR /source
COPY . .
RUN cargo build --release --locked \
  && deploy/root.sh target/release/outrigger /image \
  && deploy/root.sh target/release/outrigger /capture capture

# For the init container that sets up capture, and for nothing else.
FROM scratch AS capture
COPY --from=build /capture /
ENTRYPOINT ["/usr/local/bin/outrigger"]

FROM scratch
COPY --from=build /image /
USER 15001:15001
ENTRYPOINT ["/usr/local/bin/outrigger"]
