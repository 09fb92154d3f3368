# A StatefulSet, since a site must never have two controllers at once.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: controller
spec:
  replicas: 1
  # The default holds back every update, a mend included, while the pod is not ready.
  podManagementPolicy: Parallel
  serviceName: controller
  selector:
    matchLabels: { app.kubernetes.io/name: flexdepot-controller }
  template:
    metadata:
      labels: { app.kubernetes.io/name: flexdepot-controller }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: controller
          image: flexdepot:local
          args: [run, --config, /etc/flexdepot/site.toml]
          envFrom:
            - secretRef: { name: controller }
          env:
            - { name: FLEXDEPOT_STORE__PATH, value: /var/lib/flexdepot/state.db }
            - { name: FLEXDEPOT_HTTP__LISTEN, value: "0.0.0.0:9464" }
          ports:
            - { name: http, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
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
  name: controller
spec:
  selector: { app.kubernetes.io/name: flexdepot-controller }
  # The page and the metrics are needed most when the controller is not ready.
  publishNotReadyAddresses: true
  ports:
    - { name: http, port: 9464, targetPort: http }
