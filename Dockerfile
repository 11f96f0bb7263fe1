FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
# The compiler and the headers are for the login by Kerberos. The demo compiles the kernels, so that no start has to.
# hadolint ignore=DL3008,DL3009
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev libkrb5-dev \
    && python -m venv /opt/troughwatch \
    && /opt/troughwatch/bin/pip install --no-cache-dir -c constraints.txt '.[kerberos]' \
    && NUMBA_CACHE_DIR=/opt/troughwatch/compiled /opt/troughwatch/bin/troughwatch demo --json >/dev/null

FROM python:3.11-slim-bookworm
COPY --from=build /opt/troughwatch /opt/troughwatch
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends libgssapi-krb5-2 && rm -rf /var/lib/apt/lists/* \
    && chmod -R a+rX /opt/troughwatch/compiled \
    && useradd --uid 10001 --no-create-home troughwatch && install -d -o troughwatch /var/lib/troughwatch
# The root may be read-only, so compiled code is kept with the data. The first start copies the image's there.
ENV PATH=/opt/troughwatch/bin:$PATH \
    TROUGHWATCH_PLANT=/etc/troughwatch/plant/plant.toml \
    TROUGHWATCH_DATA=/var/lib/troughwatch \
    NUMBA_CACHE_DIR=/var/lib/troughwatch/compiled \
    MPLCONFIGDIR=/tmp/matplotlib
USER 10001
VOLUME /var/lib/troughwatch
EXPOSE 8000
ENTRYPOINT ["troughwatch"]
CMD ["serve", "--host=0.0.0.0"]
