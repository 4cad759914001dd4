# docker build -t grabi .                                  for CPUs
# docker build -t grabi --build-arg TORCH_BUILD=cu130 .    for GPUs; the wheel brings CUDA and NCCL
FROM python:3.11-slim-bookworm

ARG TORCH_BUILD=cpu
RUN pip install --no-cache-dir torch==2.13.0 --index-url "https://download.pytorch.org/whl/${TORCH_BUILD}"

COPY . /source
RUN pip install --no-cache-dir /source \
    && useradd --create-home --uid 1000 grabi \
    && install -d -o grabi /job

USER 1000
WORKDIR /job
ENTRYPOINT ["grabi"]
CMD ["--help"]
