# One image for the scheduler, the workers and the client. From the top of the repository:
#   docker build -f deploy/Dockerfile -t dfbm .
FROM python:3.11-slim

COPY . /src
RUN pip install --no-cache-dir "/src[s3]" \
    && useradd --uid 1000 --no-create-home --home-dir /tmp dfbm

# Only /tmp need be writable. Kernels compile on first use, for the processor that they find.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER 1000:1000
WORKDIR /tmp
CMD ["dfbm", "--help"]
