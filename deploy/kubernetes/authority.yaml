# Two replicas on a PostgreSQL of yours. docs/deployment.md lists the secrets to make first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: countersign
data:
  authority.toml: |
    # The cluster, whose service-account tokens prove the sidecars.
    [[issuers]]
    realm = "cluster"
    iss = "https://kubernetes.default.svc.cluster.local"
    algorithms = ["RS256", "ES256"]
    max_token_lifetime = "1h"
    jwks_url = "https://kubernetes.default.svc/openid/v1/jwks"
    ca_file = "/var/run/secrets/kubernetes.io/serviceaccount/ca.crt"
    bearer_token_file = "/var/run/secrets/kubernetes.io/serviceaccount/token"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: countersign
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: countersign
spec:
  replicas: 2
  selector:
    matchLabels: {app: countersign}
  template:
    metadata:
      labels: {app: countersign}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7402", prometheus.io/scheme: https}
    spec:
      # It needs no role: any service account may read the cluster's public keys.
      serviceAccountName: countersign
      # A service named countersign would otherwise add COUNTERSIGN_* variables.
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: authority
          image: countersign:0.1.0
          command: [countersign, serve]
          args:
            - --config=/etc/countersign/authority.toml
            - --data-dir=/var/lib/countersign
            - --issuer=https://auth.example.com
            - --grpc-listen=0.0.0.0:7400
            - --http-listen=0.0.0.0:7401
            - --metrics-listen=0.0.0.0:7402
            - --tls-cert-file=/run/tls/tls.crt
            - --tls-key-file=/run/tls/tls.key
            - --master-key-file=/run/keys/master.key
            - --database-url=postgres://countersign@db.example.com/countersign?sslmode=verify-full
            - --database-password-file=/run/keys/database-password
            # Until every node has stopped routing to a pod that is leaving.
            - --shutdown-delay=5s
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: https, containerPort: 7401}
            - {name: metrics, containerPort: 7402}
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/countersign, readOnly: true}
            - {name: data, mountPath: /var/lib/countersign}
            # The first start takes this as the admin's key, so that it does not vanish with a pod.
            - {name: keys, mountPath: /var/lib/countersign/admin.key, subPath: admin.key, readOnly: true}
            - {name: keys, mountPath: /run/keys, readOnly: true}
            - {name: tls, mountPath: /run/tls, readOnly: true}
      volumes:
        - {name: config, configMap: {name: countersign}}
        - {name: data, emptyDir: {}}
        - {name: keys, secret: {secretName: countersign-keys, defaultMode: 0440}}
        - {name: tls, secret: {secretName: countersign-tls, defaultMode: 0440}}
---
apiVersion: v1
kind: Service
metadata:
  name: countersign
spec:
  selector: {app: countersign}
  ports:
    - {name: grpc, port: 7400}
    - {name: https, port: 7401}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: countersign
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: countersign}
