# From the root of the repository: docker build -f deploy/Dockerfile -t streamhawk .
FROM python:3.11-slim

WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY streamhawk streamhawk
RUN pip install --no-cache-dir . \
    && useradd --system --uid 10001 streamhawk \
    && install -d -o streamhawk /var/lib/streamhawk /var/cache/streamhawk

# The loops are compiled for the processor that runs them, so on the first start and not here.
ENV NUMBA_CACHE_DIR=/var/cache/streamhawk
USER streamhawk
WORKDIR /var/lib/streamhawk
EXPOSE 9180
ENTRYPOINT ["streamhawk"]
CMD ["--help"]
