FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/vpp && /opt/vpp/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home --home-dir /var/lib/vpp vpp
COPY --from=build /opt/vpp /opt/vpp
# numba cannot keep the compiled planner beside its source, which this user may not write.
ENV PATH=/opt/vpp/bin:$PATH NUMBA_CACHE_DIR=/var/lib/vpp/numba
USER 10001
WORKDIR /var/lib/vpp
# Set `state_dir: /var/lib/vpp/state` in the configuration.
VOLUME /var/lib/vpp
ENTRYPOINT ["vpp"]
CMD ["run", "/etc/vpp/vpp.yaml"]
