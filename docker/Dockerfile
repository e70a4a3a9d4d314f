# From the root of the repository: docker build -f docker/Dockerfile -t sparsecontrol .
FROM python:3.12.8-slim-bookworm

COPY docker/build.sh /opt/build.sh
RUN sh /opt/build.sh system && rm -rf /var/lib/apt/lists/*

COPY . /tmp/source
RUN sh /opt/build.sh python /tmp/source /opt/sparsecontrol \
    && mkdir /examples && mv /tmp/source/demos /tmp/source/meshes /examples \
    && chmod -R a+rX /examples /opt/build.sh \
    && rm -rf /tmp/source \
    && useradd --uid 1000 --no-create-home --home-dir /tmp runner \
    && install --directory --mode 1777 /study

# Compiled forms, fonts and shaders are cached under HOME. Any `docker run --user` can write to
# /tmp, as long as no step leaves a folder of its own there.
ENV PATH=/opt/sparsecontrol/bin:$PATH HOME=/tmp OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# The check runs as a user who owns nothing and has no name, as with `--user`.
USER 54321:54321
RUN sh /opt/build.sh check /opt/sparsecontrol /examples && test -z "$(ls -A /tmp)"

USER runner
WORKDIR /study
CMD ["sparsecontrol", "--help"]
