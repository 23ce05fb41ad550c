# envoy -c envoy.yaml
#
# Envoy on port 8080, in front of a service on port 8000. It asks the sidecar's gRPC port about every request.

static_resources:
  listeners:
    - name: front
      address:
        socket_address: { address: 127.0.0.1, port_value: 8080 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: front
                use_remote_address: true
                # A stream may last as long as it likes, if it is never silent for this long.
                stream_idle_timeout: 3600s
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      routes:
                        # A route's timeout covers the whole response, and so would cut streams.
                        - match: { prefix: /, grpc: {} }
                          route: { cluster: service-grpc, timeout: 0s }
                        - match: { prefix: / }
                          route: { cluster: service, timeout: 0s }
                http_filters:
                  # A filter that changes the path or the method must come before this one.
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      grpc_service:
                        envoy_grpc: { cluster_name: countersign }
                        # The default, 200 ms, is short for an opaque token, which costs a call to the authority.
                        timeout: 30s
                      # Otherwise repeated headers arrive joined by commas.
                      encode_raw_headers: true
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: countersign
      typed_extension_protocol_options: &http2
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: countersign
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 7410 }
    - name: service
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8000 }
    # The same service, over the HTTP/2 that gRPC needs.
    - name: service-grpc
      typed_extension_protocol_options: *http2
      load_assignment:
        cluster_name: service-grpc
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8000 }
