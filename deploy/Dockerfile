# From the top of the checkout: docker build -f deploy/Dockerfile -t subbeam .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /checkout/
COPY src /checkout/src
RUN python -m venv /opt/subbeam && /opt/subbeam/bin/pip install --no-cache-dir "/checkout[hdf5,metrics]"

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin subbeam \
    && install -d -o subbeam -g subbeam /var/cache/subbeam /var/lib/subbeam
COPY --from=build /opt/subbeam /opt/subbeam
COPY services /etc/subbeam/services
# Kernels are compiled for the processor that runs them, so their cache is a volume and not a part of the image.
ENV PATH=/opt/subbeam/bin:$PATH NUMBA_CACHE_DIR=/var/cache/subbeam
VOLUME ["/var/cache/subbeam", "/var/lib/subbeam", "/tmp"]
WORKDIR /etc/subbeam
USER 10001:10001
ENTRYPOINT ["subbeam"]
CMD ["run"]
