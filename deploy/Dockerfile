# Build from the root of the repository: docker build -f deploy/Dockerfile -t flexdepot:local .
FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY controller controller
COPY sim sim
RUN python -m venv /opt/flexdepot && /opt/flexdepot/bin/pip install --no-cache-dir '.[alerts,modbus,openadr]'

FROM python:3.13-slim
RUN useradd --uid 10001 --user-group --home-dir /var/lib/flexdepot --create-home flexdepot
COPY --from=build /opt/flexdepot /opt/flexdepot
ENV PATH=/opt/flexdepot/bin:$PATH OMP_NUM_THREADS=1
USER 10001:10001
WORKDIR /var/lib/flexdepot
EXPOSE 9000 9464
ENTRYPOINT ["flexdepot"]
CMD ["--help"]
