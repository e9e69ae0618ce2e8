FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/venv
COPY . /src
# The lock pins the versions that the tests ran on. As a constraint it adds no package.
RUN /opt/venv/bin/pip install --no-cache-dir -c /src/requirements/dev.txt "/src[dashboard]"

FROM python:3.11-slim-bookworm
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --create-home tripcast \
    && install -d -o tripcast -g tripcast /data /run/tripcast /var/cache/tripcast
COPY --from=build /opt/venv /opt/venv
COPY deploy/make_token.py deploy/probe.py /opt/deploy/
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/tripcast
USER 10001
WORKDIR /data
# Compile the model's kernels now, so that a new worker starts without that wait.
RUN tripcast simulate --vehicles 1 --days 30 --out /tmp/warm-up/trips.csv \
    && tripcast run /tmp/warm-up/trips.csv --direct --out /tmp/warm-up/results \
    && rm -r /tmp/warm-up
EXPOSE 6066 8050
ENTRYPOINT ["tripcast"]
CMD ["--help"]
