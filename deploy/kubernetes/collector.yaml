# Subscribers connect to tcp://subbeam-collector:5599, with a key whose public half is in the secret.
apiVersion: v1
kind: Service
metadata:
  name: subbeam-collector
spec:
  selector: {app: subbeam-collector}
  ports:
    - {name: zeromq, port: 5599}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: subbeam-collector
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: subbeam-collector
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: subbeam-collector}
  template:
    metadata:
      labels: {app: subbeam-collector}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: collector
          image: subbeam:0.1.0
          args:
            - collector
            - --config=services/collector.toml
            - --shards=$(SHARDS)
            - --input=tcp://subbeam-shard-{shard}.subbeam-shard:5599
            - --bind=tcp://0.0.0.0:5599
            - --state=/var/lib/subbeam/collector
            - --secret-key=/keys/pipeline.key_secret
            - --server-key=/keys/pipeline.key
            - --allow=/keys
            - --metrics=0.0.0.0:9600
            - --open
          ports:
            - {name: metrics-coll, containerPort: 9600}
          startupProbe:
            exec: &collector-answers
              command: [subbeam, status, --alive, "tcp://127.0.0.1:5599", --secret-key=/keys/pipeline.key_secret, --server-key=/keys/pipeline.key]
            timeoutSeconds: 8
            failureThreshold: 30
          livenessProbe:
            exec: *collector-answers
            timeoutSeconds: 8
            periodSeconds: 20
          resources:
            requests: {cpu: 250m, memory: 400Mi}
            limits: {memory: 1Gi}
          env:
            - name: SHARDS
              valueFrom:
                configMapKeyRef: {name: subbeam-layout, key: shards}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: services, mountPath: /etc/subbeam/services, readOnly: true}
            - {name: keys, mountPath: /keys, readOnly: true}
            - {name: kernels, mountPath: /var/cache/subbeam}
            - {name: state, mountPath: /var/lib/subbeam}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: services, configMap: {name: subbeam-services}}
        - {name: keys, secret: {secretName: subbeam-keys, defaultMode: 288}}  # 0440
        - {name: kernels, emptyDir: {}}
        - {name: state, persistentVolumeClaim: {claimName: subbeam-collector}}
        - {name: tmp, emptyDir: {}}
