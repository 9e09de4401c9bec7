apiVersion: apps/v1
kind: Deployment
metadata:
  name: s3-cache
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: front-end }
  template:
    metadata:
      labels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: front-end }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9090" }
    spec:
      # The sleep below, 20 s for the requests in flight, and time to export the last metrics.
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: front-end }
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: files
          configMap: { name: s3-cache-files }
      containers:
        - name: front-end
          image: registry.example.com/s3-cache:0.3.0
          args: [serve, --config, /etc/s3-cache/front-end.env]
          envFrom:
            - configMapRef: { name: s3-cache }
            - secretRef: { name: s3-cache-fleet }
            - secretRef: { name: s3-cache-clients }
          env:
            - { name: LISTEN_ADDR, value: ":8080" }
          ports:
            - { name: s3, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          volumeMounts:
            - { name: files, mountPath: /etc/s3-cache, readOnly: true }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 512Mi }
          # A Service sends new connections for a moment after a pod has been told to stop.
          lifecycle:
            preStop:
              sleep: { seconds: 5 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: s3-cache
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  selector: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: front-end }
  ports:
    - { name: s3, port: 8080, targetPort: s3 }
---
# For the store's events. It is a Service of its own, so that exposing the S3 port does not expose this one.
apiVersion: v1
kind: Service
metadata:
  name: s3-cache-admin
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  selector: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: front-end }
  ports:
    - { name: admin, port: 9090, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: s3-cache
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: front-end }
