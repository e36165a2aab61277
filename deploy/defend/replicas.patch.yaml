# Has every replica of ../kubernetes/deployment.yaml poll the repository that `cleann defend` writes.
spec:
  template:
    spec:
      # By default each new pod re-owns every file, and every polling replica reloads every model.
      securityContext: {fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: triton
          args:
            - tritonserver
            - --model-repository=/shared/models
            - --model-control-mode=poll
            - --repository-poll-secs=5
            - --http-max-input-size=1073741824
            - --grpc-max-connection-age=60000
            - --grpc-max-connection-age-grace=30000
          resources:
            limits: {memory: 8Gi}  # Up to three generations are loaded at once.
          volumeMounts:
            - {name: shared, mountPath: /shared}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: cleann}
