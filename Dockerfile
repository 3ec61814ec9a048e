# The kernels are compiled in a stage of their own, so that the image has no compiler.
FROM python:3.11.13-bookworm AS build

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

COPY pyproject.toml setup.py README.md LICENSE /src/
COPY parsicache /src/parsicache
COPY policies /src/policies
COPY oracle_service /src/oracle_service
COPY proxy /src/proxy
COPY loadgen /src/loadgen
RUN pip wheel --no-deps --wheel-dir /wheels /src

FROM python:3.11.13-slim-bookworm

ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

COPY requirements.txt /src/
RUN pip install -r /src/requirements.txt

# A build whose kernels did not compile fails at the import, and does not give a slow image.
COPY --from=build /wheels /src/wheels
RUN pip install --no-deps /src/wheels/*.whl \
    && python -c "import policies.compiled.caches" \
    && useradd --create-home --uid 10001 parsicache

# Downloads go to /var/cache/parsicache, and state to /var/lib/parsicache. A new volume that is mounted
# at either takes its owner from here.
ENV XDG_CACHE_HOME=/var/cache XDG_STATE_HOME=/var/lib
RUN install -d -o parsicache /var/cache/parsicache /var/lib/parsicache

COPY deploy/compose/with-plugins.sh /src/

USER 10001
WORKDIR /home/parsicache
ENTRYPOINT ["sh", "/src/with-plugins.sh"]
CMD ["parsicache", "--help"]
