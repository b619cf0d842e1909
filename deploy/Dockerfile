# From the root of the repository, with BuildKit, or with `buildah build --layers` in place of `docker build`:
#   docker build --file deploy/Dockerfile --target coordinator --tag sla2-coordinator .
#   docker build --file deploy/Dockerfile --target worker --tag sla2-worker .
#
# buildah and podman ignore SHELL, and leave the files of a bind mount out of a layer's key. So neither is used here.

FROM docker.io/library/debian:bookworm-slim AS base
# The root file system may be read-only, and CUDA keeps a cache at home.
ENV HOME=/tmp PATH=/opt/sla2/bin:$PATH
RUN useradd --uid 10001 --user-group --home-dir /tmp sla2 && install --directory --owner sla2 --group sla2 /var/lib/sla2
COPY deploy/install-packages /usr/local/sbin/

# Each layer gets only its own pins, so that a change of another leaves it standing.
FROM base AS pins
COPY scripts/requirements.txt /pins/all.txt
COPY scripts/debian-packages.txt /pins/
RUN grep -E '^(numpy|safetensors|torch)==' /pins/all.txt >/pins/torch.txt && \
    grep '^scikit-build-core==' /pins/all.txt >/pins/build.txt && \
    grep '^huggingface_hub==' /pins/all.txt >/pins/hub.txt && \
    sed -n '/^# For the tests/q; /^[a-z]/p' /pins/debian-packages.txt >/pins/debian.txt

FROM base AS python
RUN install-packages python3-venv && python3 -m venv /opt/sla2

# torch, with the CUDA libraries that it brings, is most of the worker. In a layer of its own, it outlasts a release.
FROM python AS torch
COPY --from=pins /pins/torch.txt /opt/sla2/pins/
RUN pip install --no-cache-dir --no-compile --requirement /opt/sla2/pins/torch.txt

# It gives the compiler alone, which has to be of the CUDA version that torch is built for.
FROM docker.io/nvidia/cuda:13.0.2-devel-ubuntu22.04 AS cuda

FROM torch AS build
COPY --from=cuda /usr/local/cuda-13.0 /usr/local/cuda
COPY --from=pins /pins/build.txt /pins/debian.txt /opt/sla2/pins/
RUN install-packages /opt/sla2/pins/debian.txt ccache && \
    pip install --no-cache-dir --requirement /opt/sla2/pins/build.txt
WORKDIR /src
COPY . .
# Each compiler takes over a gigabyte. By default there are two more than cores.
ARG CMAKE_BUILD_PARALLEL_LEVEL
# Such as -DSLA2_CUDA_ARCHITECTURES=90.
ARG CMAKE_ARGS
# ccache needs the build folder to keep its name. For its settings, see cmake/Compiler.cmake.
RUN --mount=type=cache,id=sla2-ccache,target=/ccache \
    CCACHE_DIR=/ccache CCACHE_DEPEND=1 CCACHE_SLOPPINESS=pch_defines,time_macros \
    pip install --verbose --no-cache-dir --no-build-isolation --no-deps --root /dist \
      --config-settings build-dir=/tmp/build \
      --config-settings cmake.define.CMAKE_CXX_COMPILER_LAUNCHER=ccache \
      --config-settings cmake.define.CMAKE_CUDA_COMPILER_LAUNCHER=ccache \
      --config-settings cmake.define.SLA2_WITH_CUDA=REQUIRED . && \
    rm -rf /tmp/build

# The coordinator and the command line, without torch. It checks a job's remote inputs with hf and rclone.
FROM python AS coordinator
COPY --from=pins /pins/hub.txt /opt/sla2/pins/
RUN pip install --no-cache-dir --requirement /opt/sla2/pins/hub.txt
ARG PACKAGE=/dist/opt/sla2/lib/python3.11/site-packages/sla2
COPY --from=build $PACKAGE/share/debian-packages/sla2.txt $PACKAGE/share/debian-packages/sla2-coordinator.txt /opt/sla2/packages/
RUN install-packages /opt/sla2/packages/*.txt rclone
COPY --from=build $PACKAGE/bin/sla2 $PACKAGE/bin/sla2-coordinator /opt/sla2/bin/
USER 10001:10001
EXPOSE 7420 7421 9420
ENTRYPOINT ["sla2-coordinator"]

# The whole package. It runs on processors too.
FROM torch AS worker
COPY --from=pins /pins/hub.txt /opt/sla2/pins/
RUN pip install --no-cache-dir --requirement /opt/sla2/pins/hub.txt
COPY --from=build /dist/opt/sla2/lib/python3.11/site-packages/sla2/share/debian-packages /opt/sla2/packages
# NCCL opens the libraries for RDMA by name, so no program lists them. openmpi-common has the texts of MPI's errors.
RUN install-packages /opt/sla2/packages/*.txt ibverbs-providers libibverbs1 openmpi-common rclone
COPY --from=build /dist/opt/sla2 /opt/sla2
# NVIDIA's container runtime mounts the driver by the first. Some clusters put it in the second instead.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64
USER 10001:10001
EXPOSE 9420
ENTRYPOINT ["sla2-worker"]
