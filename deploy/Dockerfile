# From the root of the repository, with BuildKit:
#   docker build --file deploy/Dockerfile --target coordinator --tag sla2-coordinator .
#   docker build --file deploy/Dockerfile --target worker --tag sla2-worker .

FROM debian:bookworm-slim AS base
# The root file system may be read-only, and CUDA keeps a cache at home.
ENV HOME=/tmp
RUN useradd --uid 10001 --user-group --home-dir /tmp sla2 && install --directory --owner sla2 --group sla2 /var/lib/sla2

# torch, with the CUDA libraries that it brings, is most of the worker. In a layer of its own, it outlasts a release.
FROM base AS torch
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
ENV PATH=/opt/sla2/bin:$PATH
RUN --mount=source=scripts/install.sh,target=/src/scripts/install.sh \
    --mount=source=scripts/requirements.txt,target=/src/scripts/requirements.txt \
    echo python3-venv | /src/scripts/install.sh --listed && rm -rf /var/lib/apt/lists/* && \
    python3 -m venv /opt/sla2 && \
    pip install --no-cache-dir --constraint /src/scripts/requirements.txt numpy safetensors torch

# It gives the compiler alone, which has to be of the CUDA version that torch is built for.
FROM nvidia/cuda:13.0.2-devel-ubuntu22.04 AS cuda

FROM torch AS build
COPY --from=cuda /usr/local/cuda-13.0 /usr/local/cuda
WORKDIR /src
COPY scripts/install.sh scripts/debian-packages.txt scripts/requirements.txt scripts/
RUN scripts/install.sh --for-pip && pip install --no-cache-dir --constraint scripts/requirements.txt scikit-build-core
COPY . .
# Each compiler takes over a gigabyte. By default there are two more than cores.
ARG CMAKE_BUILD_PARALLEL_LEVEL
RUN pip wheel --no-build-isolation --no-deps --wheel-dir /dist . && \
    python -m zipfile --extract /dist/sla2-*.whl /dist/unpacked && \
    test -f /dist/unpacked/sla2/lib/libsla2_cuda.so

# The coordinator and the command line, with neither Python nor torch.
FROM base AS coordinator
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
RUN --mount=source=scripts/install.sh,target=/src/scripts/install.sh \
    --mount=from=build,source=/dist/unpacked/sla2,target=/sla2 \
    cat /sla2/share/debian-packages/{sla2,sla2-coordinator}.txt | /src/scripts/install.sh --listed && \
    rm -rf /var/lib/apt/lists/* && \
    install /sla2/bin/{sla2,sla2-coordinator} /usr/local/bin
USER 10001:10001
EXPOSE 7420 9420
ENTRYPOINT ["sla2-coordinator"]

# The whole package. It runs on processors too. NCCL opens the libraries for RDMA by name, so no program lists them.
FROM torch AS worker
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
RUN --mount=source=scripts/install.sh,target=/src/scripts/install.sh \
    --mount=from=build,source=/dist,target=/dist \
    { cat /dist/unpacked/sla2/share/debian-packages/*.txt && printf '%s\n' ibverbs-providers libibverbs1; } | \
    /src/scripts/install.sh --listed && \
    rm -rf /var/lib/apt/lists/* && \
    pip install --no-cache-dir --no-index /dist/sla2-*.whl
# NVIDIA's container runtime mounts the driver by the first. Some clusters put it in the second instead.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64
USER 10001:10001
EXPOSE 9420
ENTRYPOINT ["sla2-worker"]
