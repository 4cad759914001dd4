# docker build -t grabi .                                  for CPUs
# docker build -t grabi --build-arg TORCH_BUILD=cu130 .    for GPUs; the wheel brings CUDA, NCCL and Triton
FROM python:3.11-slim-bookworm

ARG TORCH_BUILD=cpu
RUN pip install --no-cache-dir torch==2.13.0 --index-url "https://download.pytorch.org/whl/${TORCH_BUILD}"

# Triton compiles its launchers with a C compiler, when a kernel first runs.
# hadolint ignore=DL3008
RUN if [ "${TORCH_BUILD}" != cpu ]; then \
        apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
        && rm -rf /var/lib/apt/lists/*; \
    fi

COPY . /source
RUN pip install --no-cache-dir /source \
    && useradd --create-home --uid 1000 grabi \
    && install -d -o grabi /job

USER 1000
WORKDIR /job
ENTRYPOINT ["grabi"]
CMD ["--help"]
