FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/venv
COPY . /src
# The lock pins the versions that the tests ran on. As a constraint it adds no package.
# A pod cannot install more, so every extra is here but the study's.
RUN /opt/venv/bin/pip install --no-cache-dir -c /src/requirements/dev.txt "/src[dashboard,files,msk,registry]"

# Kernels are compiled for these processors, not the builder's, so the image runs on any host.
# numpy itself needs x86-64-v2.
FROM python:3.11-slim-bookworm AS base-amd64
ENV NUMBA_CPU_NAME=x86-64-v2
FROM python:3.11-slim-bookworm AS base-arm64
ENV NUMBA_CPU_NAME=generic

FROM base-${TARGETARCH:-amd64}
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --create-home tripcast \
    && install -d -o tripcast -g tripcast /data /run/tripcast /var/cache/tripcast
COPY --from=build /opt/venv /opt/venv
COPY deploy/make_token.py deploy/probe.py /opt/deploy/
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/var/cache/tripcast
USER 10001
WORKDIR /data
# Compile the model's kernels now, so that a new worker starts without that wait.
RUN python -m tripcast.streams.precompile
EXPOSE 6066 8050
ENTRYPOINT ["tripcast"]
CMD ["--help"]
