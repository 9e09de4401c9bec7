apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: s3-cache-node
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  replicas: 3
  serviceName: s3-cache-nodes
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: node }
  template:
    metadata:
      labels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: node }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9090" }
    spec:
      # 20 s to hand the cache over, and 20 s for the requests in flight.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: node }
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # A new pod has a new IP address, and the cluster's DNS may give the old one for 30 s. If the node joined
        # sooner, the others could not hand its cache back.
        - name: wait-for-dns
          image: registry.example.com/s3-cache:0.3.0
          command: [node, -e, "setTimeout(() => {}, 35000)"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
      volumes:
        - name: files
          configMap: { name: s3-cache-files }
      containers:
        - name: node
          image: registry.example.com/s3-cache:0.3.0
          args: [node, --config, /etc/s3-cache/node.env]
          envFrom:
            - configMapRef: { name: s3-cache }
            - secretRef: { name: s3-cache-fleet }
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
            - { name: FLEET_LISTEN_ADDR, value: ":7070" }
            # With the same name after a restart, a node owns the objects that are on its disk.
            - { name: FLEET_ADVERTISE_ADDR, value: "$(POD_NAME).s3-cache-nodes.$(POD_NAMESPACE).svc:7070" }
            - { name: CACHE_DISK_DIR, value: /var/cache/s3-cache }
            # The file system needs some of the volume for itself.
            - { name: CACHE_DISK_SIZE_BYTES, value: 18GiB }
          ports:
            - { name: grpc, containerPort: 7070 }
            - { name: admin, containerPort: 9090 }
          volumeMounts:
            - { name: files, mountPath: /etc/s3-cache, readOnly: true }
            - { name: cache, mountPath: /var/cache/s3-cache }
          resources:
            requests: { cpu: 500m, memory: 1792Mi }
            limits: { memory: 1792Mi }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          # A node is ready once it has taken its share over, and only then does a rollout stop the next one.
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
  volumeClaimTemplates:
    - metadata: { name: cache }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: s3-cache-nodes
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  clusterIP: None
  # A node joins the fleet before it is ready, and is removed if the others cannot find it.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: node }
  ports:
    - { name: grpc, port: 7070, targetPort: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: s3-cache-node
  labels: { app.kubernetes.io/name: s3-cache }
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: s3-cache, app.kubernetes.io/component: node }
