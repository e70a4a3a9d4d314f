# From the root of the repository: docker build -f docker/Dockerfile -t sparsecontrol .
FROM python:3.12.8-slim-bookworm

COPY docker/build.sh /tmp/build.sh
RUN sh /tmp/build.sh system && rm -rf /var/lib/apt/lists/*

COPY . /tmp/source
RUN sh /tmp/build.sh python /tmp/source /opt/sparsecontrol \
    && rm -rf /tmp/source \
    && useradd --uid 1000 --no-create-home --home-dir /tmp runner \
    && install --directory --owner runner /study

# Compiled forms and font lists are cached under HOME, which must suit any `docker run --user`.
ENV PATH=/opt/sparsecontrol/bin:$PATH HOME=/tmp OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER runner
RUN sh /tmp/build.sh check /opt/sparsecontrol

WORKDIR /study
CMD ["sparsecontrol", "--help"]
