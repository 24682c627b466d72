# One pod a shard. The pod-index label needs Kubernetes 1.28 or later.
apiVersion: v1
kind: ConfigMap
metadata:
  name: subbeam-layout
data:
  shards: "2"  # the same as the StatefulSet's replicas
---
apiVersion: v1
kind: Service
metadata:
  name: subbeam-shard
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: subbeam-shard}
  ports:
    - {name: zeromq, port: 5599}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: subbeam-shard
spec:
  replicas: 2
  serviceName: subbeam-shard
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: subbeam-shard}
  template:
    metadata:
      labels: {app: subbeam-shard}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: beamformer
          image: subbeam:0.1.0
          args:
            - beamformer
            - --config=services/beamformer.toml
            - --shards=$(SHARDS)
            - --shard=$(SHARD)
            - --input=tcp://subbeam-source:5596
            - --state=/var/lib/subbeam/beamformer
            - --secret-key=/keys/pipeline.key_secret
            - --server-key=/keys/pipeline.key
            - --metrics=0.0.0.0:9597
            - --open
          ports:
            - {name: metrics-beam, containerPort: 9597}
          startupProbe:
            exec: &beamformer-answers
              command: [subbeam, status, --alive, "tcp://127.0.0.1:5597"]
            timeoutSeconds: 8
            failureThreshold: 30
          livenessProbe:
            exec: *beamformer-answers
            timeoutSeconds: 8
            periodSeconds: 20
          resources:
            requests: {cpu: 500m, memory: 400Mi}
            limits: {memory: 1Gi}
          env: &env
            - name: SHARDS
              valueFrom:
                configMapKeyRef: {name: subbeam-layout, key: shards}
            - name: SHARD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          securityContext: &locked
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: services, mountPath: /etc/subbeam/services, readOnly: true}
            - {name: keys, mountPath: /keys, readOnly: true}
            - {name: kernels, mountPath: /var/cache/subbeam}
            - {name: state, mountPath: /var/lib/subbeam}
            - {name: tmp, mountPath: /tmp}
        - name: tracker
          image: subbeam:0.1.0
          args:
            - tracker
            - --config=services/tracker.toml
            - --shards=$(SHARDS)
            - --shard=$(SHARD)
            - --metrics=0.0.0.0:9598
            - --open
          ports:
            - {name: metrics-trac, containerPort: 9598}
          startupProbe:
            exec: &tracker-answers
              command: [subbeam, status, --alive, "tcp://127.0.0.1:5598"]
            timeoutSeconds: 8
            failureThreshold: 30
          livenessProbe:
            exec: *tracker-answers
            timeoutSeconds: 8
            periodSeconds: 20
          resources:
            requests: {cpu: 500m, memory: 400Mi}
            limits: {memory: 1Gi}
          env: *env
          securityContext: *locked
          volumeMounts: *mounts
        - name: tester
          image: subbeam:0.1.0
          args:
            - tester
            - --config=services/tester.toml
            - --shards=$(SHARDS)
            - --shard=$(SHARD)
            - --bind=tcp://0.0.0.0:5599
            - --state=/var/lib/subbeam/tester
            - --secret-key=/keys/pipeline.key_secret
            - --allow=/keys
            - --metrics=0.0.0.0:9599
            - --open
          ports:
            - {name: metrics-test, containerPort: 9599}
          startupProbe:
            exec: &tester-answers
              command: [subbeam, status, --alive, "tcp://127.0.0.1:5599", --secret-key=/keys/pipeline.key_secret, --server-key=/keys/pipeline.key]
            timeoutSeconds: 8
            failureThreshold: 30
          livenessProbe:
            exec: *tester-answers
            timeoutSeconds: 8
            periodSeconds: 20
          resources:
            requests: {cpu: 250m, memory: 400Mi}
            limits: {memory: 1Gi}
          env: *env
          securityContext: *locked
          volumeMounts: *mounts
      volumes:
        - {name: services, configMap: {name: subbeam-services}}
        - {name: keys, secret: {secretName: subbeam-keys, defaultMode: 288}}  # 0440
        - {name: kernels, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
