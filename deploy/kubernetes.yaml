# One node, or a fixed cluster. It needs a Secret, which is not here so that it has no default:
#   kubectl create secret generic larder --from-literal=password="$(openssl rand -hex 24)"
apiVersion: v1
kind: Service
metadata:
  name: larder
  labels: {app.kubernetes.io/name: larder}
spec:
  # Headless: each pod has a name of its own, such as larder-0.larder.
  clusterIP: None
  selector: {app.kubernetes.io/name: larder}
  ports:
    - {name: http, port: 9090}
    - {name: redis, port: 7788}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: larder
  labels: {app.kubernetes.io/name: larder}
spec:
  serviceName: larder
  # More than one needs the two cluster variables below. Without them, each pod is a separate cache.
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: larder}
  template:
    metadata:
      labels: {app.kubernetes.io/name: larder}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Time to save the snapshot.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: larder
          # Build it from deploy/Dockerfile, and put your registry's name for it here.
          image: larder:0.1.1
          args: [serve]
          env:
            - {name: LARDER_BIND, value: "0.0.0.0"}
            - {name: LARDER_PASSWORD_FILE, value: /etc/larder/password}
            # These two, and about 256 MiB for connections, must fit in the memory limit below.
            - {name: LARDER_MAX_MEMORY, value: 3GiB}
            - {name: LARDER_MAX_BUFFERED, value: 512MiB}
            - {name: LARDER_SNAPSHOT, value: /data/snapshot}
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            # For a fixed cluster of three, with clients in this namespace:
            # - {name: LARDER_CLUSTER_SELF, value: "$(POD).larder:7788"}
            # - {name: LARDER_CLUSTER_NODES, value: "larder-0.larder:7788,larder-1.larder:7788,larder-2.larder:7788"}
          ports:
            - {name: http, containerPort: 9090}
            - {name: redis, containerPort: 7788}
          # With TLS, add "scheme: HTTPS" to both.
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secret, mountPath: /etc/larder, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: secret
          secret: {secretName: larder, defaultMode: 288}  # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        # A save writes a second copy before it replaces the first.
        resources: {requests: {storage: 8Gi}}
