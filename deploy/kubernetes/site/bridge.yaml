apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bridge
spec:
  replicas: 1
  # The default holds back every update, a mend included, while the pod is not ready.
  podManagementPolicy: Parallel
  serviceName: bridge
  selector:
    matchLabels: { app.kubernetes.io/name: flexdepot-bridge }
  template:
    metadata:
      labels: { app.kubernetes.io/name: flexdepot-bridge }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: bridge
          image: flexdepot:local
          args: [bridge, --config, /etc/flexdepot/site.toml]
          envFrom:
            - secretRef: { name: bridge }
          env:
            - { name: FLEXDEPOT_STORE__PATH, value: /var/lib/flexdepot/state.db }
            - { name: FLEXDEPOT_OCPP__LISTEN, value: "0.0.0.0:9000" }
            - { name: FLEXDEPOT_OCPP__METRICS_LISTEN, value: "0.0.0.0:9465" }
          ports:
            - { name: ocpp, containerPort: 9000 }
            - { name: http, containerPort: 9465 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/flexdepot, readOnly: true }
            - { name: tmp, mountPath: /tmp }
            - { name: state, mountPath: /var/lib/flexdepot }
      volumes:
        - { name: settings, configMap: { name: settings } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: bridge
spec:
  selector: { app.kubernetes.io/name: flexdepot-bridge }
  ports:
    - { name: ocpp, port: 9000, targetPort: ocpp }
    - { name: http, port: 9465, targetPort: http }
