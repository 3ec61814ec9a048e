FROM python:3.11.13-slim-bookworm

ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

COPY requirements.txt /src/
RUN pip install -r /src/requirements.txt

COPY pyproject.toml README.md LICENSE /src/
COPY parsicache /src/parsicache
COPY policies /src/policies
COPY oracle_service /src/oracle_service
COPY proxy /src/proxy
COPY loadgen /src/loadgen
RUN pip install --no-deps /src && useradd --create-home --uid 10001 parsicache

# Downloads go to /var/cache/parsicache, and state to /var/lib/parsicache. A new volume that is mounted
# at either takes its owner from here.
ENV XDG_CACHE_HOME=/var/cache XDG_STATE_HOME=/var/lib
RUN install -d -o parsicache /var/cache/parsicache /var/lib/parsicache

USER 10001
WORKDIR /home/parsicache
CMD ["parsicache", "--help"]
