# For pods labelled `app: service` that run countersign-sidecar as a container, with its gRPC port on loopback.
#
# First add the provider to the mesh's configuration:
#
#   meshConfig:
#     extensionProviders:
#       - name: countersign
#         envoyExtAuthzGrpc:
#           service: countersign.local
#           port: 7410
#           timeout: 30s
#           statusOnError: "503"
#
# Then: kubectl apply -f istio.yaml

# Gives a name to the sidecar in the same pod.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: countersign
spec:
  hosts: [countersign.local]
  resolution: STATIC
  endpoints:
    - address: 127.0.0.1
  ports:
    - { name: grpc, number: 7410, protocol: GRPC }
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: countersign
spec:
  selector:
    matchLabels: { app: service }
  action: CUSTOM
  provider: { name: countersign }
  # Every request, public ones too: a path that skips the sidecar keeps the client's x-auth-* headers.
  rules:
    - {}
