# Has every replica of ../kubernetes/deployment.yaml poll the repository that `cleann defend` writes.
spec:
  template:
    spec:
      securityContext: {fsGroup: 1000}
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
            limits: {memory: 8Gi}  # Older generations stay loaded for five minutes after a switch.
          volumeMounts:
            - {name: shared, mountPath: /shared}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: cleann}
