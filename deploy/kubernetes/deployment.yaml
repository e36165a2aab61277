# Checked against Kubernetes' schemas, and never applied to a cluster: see docs/cluster.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cleann
spec:
  selector:
    matchLabels: {app: cleann}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: cleann}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8002"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      containers:
        - name: triton
          image: cleann-triton:1
          args:
            - tritonserver
            - --model-repository=/models
            - --http-max-input-size=1073741824
            # A Service balances connections, not calls. Clients that reconnect reach new replicas.
            - --grpc-max-connection-age=60000
            - --grpc-max-connection-age-grace=30000
          env:
            - {name: SHIELD, value: signs}  # The name that clients call.
          ports:
            - {name: http, containerPort: 8000}
            - {name: grpc, containerPort: 8001}
            - {name: metrics, containerPort: 8002}
          resources:
            # Idle, a live export and a flood take 1 GB each. See Capacity in docs/cluster.md.
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 3Gi}
          startupProbe:
            httpGet: {path: /v2/health/ready, port: http}
            periodSeconds: 5
            failureThreshold: 60
          # The server's own readiness fails while any model loads, on all replicas at once.
          # Kubernetes expands no variable in a path, so this repeats SHIELD.
          readinessProbe:
            httpGet: {path: /v2/models/signs/ready, port: http}
            periodSeconds: 5
          # Triton stays ready while a stage is stuck. This passes a pod that is merely busy.
          livenessProbe:
            exec:
              command: [sh, -c, 'cleann health "grpc://127.0.0.1:8001/$SHIELD" --timeout 10']
            periodSeconds: 30
            timeoutSeconds: 30
            failureThreshold: 3
          lifecycle:
            preStop:  # Go on serving until the Service has stopped sending.
              exec:
                command: [sleep, "10"]
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: shared-memory, mountPath: /dev/shm}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: shared-memory
          emptyDir: {medium: Memory, sizeLimit: 1Gi}
        - name: tmp
          emptyDir: {}
