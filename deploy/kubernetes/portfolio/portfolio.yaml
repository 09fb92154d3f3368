# It needs no volume, since the broker retains its commitment.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: portfolio
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: flexdepot-portfolio }
  template:
    metadata:
      labels: { app.kubernetes.io/name: flexdepot-portfolio }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: portfolio
          image: flexdepot:local
          args: [portfolio, --config, /etc/flexdepot/portfolio.toml]
          envFrom:
            - secretRef: { name: portfolio }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/flexdepot, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: settings, configMap: { name: settings } }
        - { name: tmp, emptyDir: {} }
