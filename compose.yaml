# The cache in front of an S3 store, with the store's events wired to it:
#
#   docker compose up --build
#   AWS_ACCESS_KEY_ID=client AWS_SECRET_ACCESS_KEY=clientsecret aws s3 ls s3://demo --endpoint-url http://127.0.0.1:8080
#
# This file has not been run: the project is tested without Docker. Its keys are for trying things out on loopback.
services:
  cache:
    build: .
    environment:
      UPSTREAM_ENDPOINT: http://store:9000
      # The `bucket` service makes this user. It may use S3, but not the store's admin API.
      UPSTREAM_ACCESS_KEY_ID: upstream
      UPSTREAM_SECRET_ACCESS_KEY: upstream-secret
      CLIENT_ACCESS_KEY_ID: client
      CLIENT_SECRET_ACCESS_KEY: clientsecret
      CACHE_MAX_SIZE_BYTES: 512MiB
      ADMIN_ADDR: 0.0.0.0:9090
      EVENTS_TOKEN: events-secret
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9090:9090
    healthcheck:
      test: [CMD, node, -e, "fetch('http://127.0.0.1:9090/readyz').then((answer) => process.exit(answer.ok ? 0 : 1))"]
      interval: 5s
    # The cache gives the requests in flight 20 s, and Docker's default is 10.
    stop_grace_period: 30s

  # A maintained fork of MinIO, whose own images have left Docker Hub.
  store:
    image: pgsty/silo
    command: server /data
    environment:
      MINIO_ROOT_USER: store-admin
      MINIO_ROOT_PASSWORD: store-admin-secret
      MINIO_NOTIFY_WEBHOOK_ENABLE_CACHE: "on"
      MINIO_NOTIFY_WEBHOOK_ENDPOINT_CACHE: http://cache:9090/events
      MINIO_NOTIFY_WEBHOOK_AUTH_TOKEN_CACHE: events-secret
    ports:
      - 127.0.0.1:9000:9000
    volumes:
      - objects:/data
    healthcheck:
      test: [CMD, mc, ready, local]
      interval: 5s
    # It looks for its webhook when it starts.
    depends_on:
      cache:
        condition: service_healthy

  bucket:
    image: pgsty/silo
    entrypoint: [sh, -ec]
    command:
      - |
        mc admin user add store upstream upstream-secret
        mc admin policy attach store readwrite --user upstream
        mc mb --ignore-existing store/demo
        mc event add --ignore-existing store/demo arn:minio:sqs::CACHE:webhook --event put,delete
    environment:
      MC_HOST_store: http://store-admin:store-admin-secret@store:9000
    depends_on:
      store:
        condition: service_healthy

volumes:
  objects:
