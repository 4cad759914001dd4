# docker build -t grabi .                                  for CPUs
# docker build -t grabi --build-arg TORCH_BUILD=cu130 .    for GPUs; the wheel brings CUDA, NCCL and Triton
# docker build -t grabi-serve --target serve .             serves the models in /models
FROM python:3.11-slim-bookworm AS base

ARG TORCH_BUILD=cpu
RUN pip install --no-cache-dir torch==2.13.0 --index-url "https://download.pytorch.org/whl/${TORCH_BUILD}"

# Triton compiles its launchers with a C compiler, when a kernel first runs.
# hadolint ignore=DL3008
RUN if [ "${TORCH_BUILD}" != cpu ]; then \
        apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
        && rm -rf /var/lib/apt/lists/*; \
    fi

COPY . /source
RUN pip install --no-cache-dir "/source[serve]" \
    && useradd --create-home --uid 1000 grabi \
    && install -d -o grabi /job

USER 1000
WORKDIR /job
ENTRYPOINT ["grabi"]

FROM base AS serve
EXPOSE 8000
HEALTHCHECK --start-period=2m CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, timeout=5); c.request('GET', '/health'); exit(c.getresponse().status != 200)"]
CMD ["serve", "models=/models", "host=0.0.0.0", "port=8000"]

FROM base
CMD ["--help"]
