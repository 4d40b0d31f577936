# From the top of the checkout:
#   docker build -f docker/Dockerfile -t inversion .
#   docker run --rm --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD:/data" inversion mpirun -n 2 inversion demo
ARG BASE=debian:13.8-slim
FROM --platform=linux/amd64 ${BASE}

COPY . /opt/source
RUN bash /opt/source/docker/setup.sh

ENV PATH=/opt/inversion/bin:$PATH \
    LANG=C.UTF-8 \
    XDG_CACHE_HOME=/var/cache/inversion \
    MPLCONFIGDIR=/var/cache/inversion/matplotlib
USER 1000:1000
WORKDIR /data
CMD ["inversion", "--help"]
