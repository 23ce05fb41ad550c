# A service on port 8000, with the sidecar asked about every request.

http:
  routers:
    service:
      rule: PathPrefix(`/`)
      # A middleware that changes the path or the method must come before this one.
      middlewares: [countersign]
      service: service
    # The sidecar answers this itself, if it has resource_url.
    metadata:
      rule: PathPrefix(`/.well-known/oauth-protected-resource`)
      middlewares: [metadata]
      service: countersign

  middlewares:
    # So that no spelling of that path reaches another route of the sidecar's.
    metadata:
      replacePath:
        path: /.well-known/oauth-protected-resource
    countersign:
      forwardAuth:
        address: http://127.0.0.1:7411/auth/credentials
        # Otherwise whoever Traefik trusts could name another method and path than it asks for.
        trustForwardHeader: false
        # Drops the client's headers that match, and copies the sidecar's. It must match all claim_headers too.
        # The last two come back without what the service must not see.
        authResponseHeadersRegex: ^(X-Auth-|Cookie$|Authorization$)
        maxResponseBodySize: 65536

  services:
    service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8000
    countersign:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:7411
