# A service behind a native sidecar container, which starts before it and stops after it. Kubernetes 1.30 or later.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: api
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
spec:
  selector:
    matchLabels: {app: api}
  template:
    metadata:
      labels: {app: api}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7412"}
    spec:
      serviceAccountName: api
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      initContainers:
        - name: countersign
          image: countersign:0.1.0
          restartPolicy: Always
          command: [countersign-sidecar]
          args:
            - --authority=https://countersign:7400
            - --ca-file=/run/countersign/ca.crt
            - --identity-token-file=/run/countersign/token
            - --audience=api
            - --state-dir=/var/lib/countersign-sidecar
            # Off loopback, so that the kubelet can probe it.
            - --http-listen=0.0.0.0:7411
            - --upstream=http://127.0.0.1:8000
            - --proxy-listen=0.0.0.0:8080
            - --metrics-listen=0.0.0.0:7412
          ports:
            - {containerPort: 8080}
            - {name: sidecar-metrics, containerPort: 7412}
          # Unlike /readyz it does not wait for the service, which starts only after it has passed.
          startupProbe:
            httpGet: {path: /startupz, port: 7411}
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: 7411}
          readinessProbe:
            httpGet: {path: /readyz, port: 7411}
            periodSeconds: 2
          resources:
            requests: {cpu: 50m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: countersign, mountPath: /run/countersign, readOnly: true}
            - {name: countersign-state, mountPath: /var/lib/countersign-sidecar}
      containers:
        # It must listen on 127.0.0.1:8000 alone, or other pods could send it identity headers of their own.
        - name: api
          image: your-service:1.0
          # The service is told to stop before its sidecar, so it is the one that must outlast the pod's traffic.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
      volumes:
        - name: countersign
          projected:
            sources:
              # The audience is the authority's --issuer. The kubelet renews the token before it expires.
              - serviceAccountToken: {path: token, audience: "https://auth.example.com", expirationSeconds: 3600}
              - configMap: {name: countersign-ca}
        # It outlasts a restart of the container, as after a crash or an OOM kill.
        - {name: countersign-state, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: api
spec:
  selector: {app: api}
  ports:
    - {name: http, port: 80, targetPort: 8080}
