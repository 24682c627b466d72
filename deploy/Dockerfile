# From the top of the checkout: docker build -f deploy/Dockerfile -t subbeam .
FROM python:3.12-slim AS build
COPY pyproject.toml requirements.lock README.md LICENSE /checkout/
COPY src /checkout/src
RUN python -m venv /opt/subbeam \
    && /opt/subbeam/bin/pip install --no-cache-dir --constraint /checkout/requirements.lock "/checkout[hdf5,metrics]"
# The kernels for line and planar arrays. subbeam also looks for them in its installation's own `cache`.
RUN for scene in close-pair three-planar; do \
        NUMBA_CACHE_DIR=/opt/subbeam/cache /opt/subbeam/bin/subbeam run --scene $scene --dwells 5 --quiet || exit; \
    done

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin subbeam \
    && install -d -o subbeam -g subbeam /var/cache/subbeam /var/lib/subbeam
COPY --from=build /opt/subbeam /opt/subbeam
COPY services /etc/subbeam/services
# Another kind of processor, or another method, compiles its own kernels into this volume.
ENV PATH=/opt/subbeam/bin:$PATH NUMBA_CACHE_DIR=/var/cache/subbeam
VOLUME ["/var/cache/subbeam", "/var/lib/subbeam", "/tmp"]
WORKDIR /etc/subbeam
USER 10001:10001
ENTRYPOINT ["subbeam"]
CMD ["run"]
