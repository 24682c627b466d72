apiVersion: v1
kind: Service
metadata:
  name: subbeam-source
spec:
  selector: {app: subbeam-source}
  ports:
    - {name: zeromq, port: 5596}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: subbeam-source
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: subbeam-source
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: subbeam-source}
  template:
    metadata:
      labels: {app: subbeam-source}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: source
          image: subbeam:0.1.0
          args:
            - source
            - --config=services/source.toml
            - --shards=$(SHARDS)
            - --bind=tcp://0.0.0.0:5596
            - --state=/var/lib/subbeam/source
            - --secret-key=/keys/pipeline.key_secret
            - --allow=/keys
            - --metrics=0.0.0.0:9596
            - --open
          ports:
            - {name: metrics-sour, containerPort: 9596}
          startupProbe:
            exec: &source-answers
              command: [subbeam, status, --alive, "tcp://127.0.0.1:5596", --secret-key=/keys/pipeline.key_secret, --server-key=/keys/pipeline.key]
            timeoutSeconds: 8
            failureThreshold: 30
          livenessProbe:
            exec: *source-answers
            timeoutSeconds: 8
            periodSeconds: 20
          resources:
            requests: {cpu: 500m, memory: 400Mi}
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
        - {name: state, persistentVolumeClaim: {claimName: subbeam-source}}
        - {name: tmp, emptyDir: {}}
