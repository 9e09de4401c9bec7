# Settings for front ends and nodes alike. docs/running.md says how to make the two secrets and the image.
# These manifests are checked against the Kubernetes schemas, but no cluster has run them.
apiVersion: v1
kind: ConfigMap
metadata:
  name: s3-cache
  labels: { app.kubernetes.io/name: s3-cache }
data:
  UPSTREAM_ENDPOINT: https://s3.example.com
  # The bucket must exist.
  FLEET_ROSTER: s3://s3-cache-fleet/roster.json
  ADMIN_ADDR: ":9090"
  # For a new fleet, say "require". A running one goes to "on" first, and to "require" once every pod has that.
  FLEET_TLS: "off"
---
# The files of --config. A pod takes up a change in them on SIGHUP, and keeps its cache.
apiVersion: v1
kind: ConfigMap
metadata:
  name: s3-cache-files
  labels: { app.kubernetes.io/name: s3-cache }
data:
  node.env: |
    CACHE_MAX_SIZE_BYTES=1GiB
    CACHE_TTL_SECONDS=24h
    CACHE_RULES=[]
    LOG_LEVEL=info
  front-end.env: |
    ACCESS_LOG=false
    LOG_LEVEL=info
