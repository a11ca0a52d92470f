# From the top of the checkout: docker build -f tools/packaging/Dockerfile -t keel .
FROM debian:12-slim AS build
COPY . /keel
RUN /keel/tools/package deb

FROM debian:12-slim
COPY --from=build /keel/build-package/keel_*.deb /tmp/
# A fixed user id, so that a volume keeps its owner from one image to the next.
RUN useradd --system --uid 740 --user-group --home-dir /var/lib/keel keel \
    && apt-get update \
    && apt-get install -y --no-install-recommends /tmp/keel_*.deb \
    && rm -rf /var/lib/apt/lists/* /tmp/keel_*.deb \
    && install -d -m 700 -o keel -g keel /var/lib/keel
USER 740
# Nothing outside a container reaches its loopback. A node then needs KEEL_TLS or KEEL_INSECURE.
ENV KEEL_DATA=/var/lib/keel/data KEEL_LISTEN=0.0.0.0:7400
VOLUME /var/lib/keel
EXPOSE 7400
ENTRYPOINT ["keel"]
CMD ["serve"]
