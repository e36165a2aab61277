# `cleann defend`, beside the replicas of ../kubernetes. Checked against Kubernetes' schemas, and
# never applied to a cluster: see docs/cluster.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: cleann
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 10Gi}  # The repository, its history, the quarantine and the journal.
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cleann-defend
spec:
  replicas: 1
  selector:
    matchLabels: {app: cleann-defend}
  strategy: {type: Recreate}
  template:
    metadata:
      labels: {app: cleann-defend}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8003"
    spec:
      automountServiceAccountToken: false
      # By default each new pod re-owns every file, and every polling replica reloads every model.
      securityContext: {fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      initContainers:
        # The first start puts the image's repository on the volume, whole or not at all.
        - name: seed
          image: cleann-triton:1
          command:
            - sh
            - -c
            - '[ -d /shared/models ] || { rm -rf /shared/seed; cp -r /models /shared/seed && mv /shared/seed /shared/models; }'
          volumeMounts:
            - {name: shared, mountPath: /shared}
      containers:
        - name: defend
          image: cleann-triton:1
          args: [cleann, defend, "/shared/models/$(SHIELD)", --metrics, "0.0.0.0:8003"]
          env:
            - {name: SHIELD, value: signs}  # The name that clients call.
          ports:
            - {name: metrics, containerPort: 8003}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: shared, mountPath: /shared}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: cleann}
        - name: tmp
          emptyDir: {}
