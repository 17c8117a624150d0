ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
RUN python3 -m venv /opt/kfengine
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY kfengine kfengine
COPY service service
RUN /opt/kfengine/bin/pip install --no-cache-dir --disable-pip-version-check -c constraints.txt '.[mqtt,nats]'
WORKDIR /
ENV NUMBA_CACHE_DIR=/opt/kfengine/kernels
RUN /opt/kfengine/bin/python -c 'import kfengine; kfengine.warm_up()'

FROM ${BASE}
RUN useradd --uid 10001 --no-create-home kfengine && install -d -o kfengine -g kfengine /data
COPY --from=build /opt/kfengine /opt/kfengine
# Numba reads a cache only where it could also write one, as it must on a processor of another kind.
RUN chown -R kfengine /opt/kfengine/kernels
ENV PATH=/opt/kfengine/bin:$PATH NUMBA_CACHE_DIR=/opt/kfengine/kernels KFENGINE_HOST=0.0.0.0 KFENGINE_PORT=8000
USER 10001
# The default data folder is made here, unless --nats or --memory is given.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import os, http.client as h; c = h.HTTPConnection('127.0.0.1', int(os.environ['KFENGINE_PORT'])); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["kfengine"]
CMD ["serve"]
