# From the repository's root, after `cleann export SHIELD --repository models`:
#   docker build --file deploy/Dockerfile --tag cleann-triton:1 .
# Add `--target gpu` for a server with GPUs. This file has never been built: see docs/cluster.md.

# Releases before 25.07 have remote code execution flaws in the Python backend.
ARG TRITON_RELEASE=26.09
FROM nvcr.io/nvidia/tritonserver:${TRITON_RELEASE}-py3 AS base

COPY pyproject.toml README.md LICENSE /src/
COPY cleann_backend /src/cleann_backend
COPY triton_models /src/triton_models
RUN PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir /src

ARG MODELS=models
COPY ${MODELS} /models

# The package's own folder is not writable for this user. Compiled now, no pod has to compile.
ENV NUMBA_CACHE_DIR=/var/cache/cleann
RUN install -d -o 1000 "$NUMBA_CACHE_DIR"
USER 1000
RUN cleann warm-up /models

# Or each of the server's threads keeps the large requests that it has freed.
ENV MALLOC_MMAP_THRESHOLD_=4194304 MALLOC_TRIM_THRESHOLD_=8388608

EXPOSE 8000 8001 8002
# Triton's own limit on an HTTP body is 64 MiB, about a hundred photographs as floats.
CMD ["tritonserver", "--model-repository=/models", "--http-max-input-size=1073741824"]

FROM base AS gpu
USER root
# The two builds share their files, so the CPU's has to go first.
RUN export PIP_BREAK_SYSTEM_PACKAGES=1 \
    && python3 -m pip uninstall --yes onnxruntime \
    && python3 -m pip install --no-cache-dir onnxruntime-gpu
USER 1000

# The last stage is the one that is built by default.
FROM base AS cpu
