# traefik --configFile /etc/traefik/traefik.yaml
#
# Traefik on port 8080. Start the sidecar with --forward-auth x-forwarded.

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  front:
    address: 127.0.0.1:8080

providers:
  file:
    filename: /etc/traefik/dynamic.yaml
