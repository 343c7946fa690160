# The service, lean and with its kernels compiled. See docs/install.md.
FROM python:3.12-slim AS base
# Code for any processor of this architecture, since the image runs on others than the builder's.
ENV NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/tagwarden/kernels PATH=/opt/tagwarden/bin:$PATH
RUN useradd --system --uid 10001 --user-group tagwarden

FROM base AS build
COPY . /source
RUN sh /source/systemd/install.sh build /opt/tagwarden --lean \
    && chown -R tagwarden: /opt/tagwarden/kernels

FROM base
COPY --from=build /opt/tagwarden /opt/tagwarden
RUN install -d -o tagwarden -g tagwarden -m 750 /var/lib/tagwarden \
    && mkdir /etc/tagwarden && ln -s /var/lib/tagwarden /etc/tagwarden/state
USER 10001
VOLUME /var/lib/tagwarden
ENTRYPOINT ["tagwarden"]
CMD ["run", "-c", "/etc/tagwarden/config.toml"]
