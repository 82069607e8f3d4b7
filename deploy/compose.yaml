# docker compose -f deploy/compose.yaml up --build, then open http://127.0.0.1:9180/
name: streamhawk

services:
  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports:
      - "127.0.0.1:1883:1883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - broker:/mosquitto/data

  watch:
    build: &build
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - watch
      - mqtt://broker:1883/events/#
      - --config=/etc/streamhawk.toml
      - --publish=mqtt://broker:1883/streamhawk
      - --http=0.0.0.0:9180
      - --every=2s
    restart: unless-stopped
    stop_grace_period: 2m
    depends_on:
      - broker
    ports:
      - "127.0.0.1:9180:9180"
    volumes:
      - ./streamhawk.toml:/etc/streamhawk.toml:ro
      - state:/var/lib/streamhawk
      - cache:/var/cache/streamhawk
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:9180/healthz", timeout=5)
      interval: 10s
      start_period: 1m
    logging:
      options:
        max-size: 10m
        max-file: "3"

  feed:
    build: *build
    command:
      - simulate
      - --duration=1y
      - --speed=20
      - --to=mqtt://broker:1883/events/demo
    init: true
    restart: unless-stopped
    depends_on:
      watch:
        condition: service_healthy
    volumes:
      - cache:/var/cache/streamhawk

volumes:
  broker:
  state:
  cache:
