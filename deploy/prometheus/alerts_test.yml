# promtool test rules deploy/prometheus/alerts_test.yml
# In each case `bad` must fire and `good` must not. A series has a sample a minute.
rule_files: [alerts.yml]
tests:
  - name: an authority that goes away
    interval: 1m
    input_series:
      - {series: 'countersign_build_info{instance="bad"}', values: 1x5 stale}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{labels: '{alertname="CountersignAuthorityMissing"}', value: 1}]

  - name: an outage, and a blip
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_ready{instance="bad"}', values: 1 0 0 0}
      - {series: 'countersign_store_up{instance="bad", store="Redis"}', values: 1 0 0 0}
      - {series: 'countersign_ready{instance="good"}', values: 1 1 1 0}
      - {series: 'countersign_store_up{instance="good", store="Redis"}', values: 1 1 1 0}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="CountersignAuthorityNotReady", instance="bad"}', value: 1}
          - {labels: '{alertname="CountersignStoreDown", instance="bad"}', value: 1}

  - name: a clock that is behind, and a floor that it has left in the future
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_clock_skew_seconds{instance="bad"}', values: 0 -86400 -86400 -86400}
      - {series: 'countersign_floor_ahead_seconds{instance="bad"}', values: 0 86400 86400 86400}
      - {series: 'countersign_clock_skew_seconds{instance="good"}', values: 2 2 2 2}
      - {series: 'countersign_floor_ahead_seconds{instance="good"}', values: 0 5 5 5}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="CountersignClockWrong", instance="bad"}', value: 1}
          - {labels: '{alertname="CountersignFloorInFuture", instance="bad"}', value: 1}

  - name: faults count, and refusals and probes do not
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_requests_total{instance="bad", operation="TokenService/Issue", outcome="OK"}', values: 0+90x15}
      - {series: 'countersign_requests_total{instance="bad", operation="TokenService/Issue", outcome="UNAVAILABLE"}', values: 0+10x15}
      - {series: 'countersign_requests_total{instance="bad", operation="/healthz", outcome="OK"}', values: 0+900x15}
      - {series: 'countersign_requests_total{instance="good", operation="TokenService/Issue", outcome="OK"}', values: 0+90x15}
      - {series: 'countersign_requests_total{instance="good", operation="TokenService/Issue", outcome="INTERNAL"}', values: 0+1x15}
      - {series: 'countersign_requests_total{instance="good", operation="TokenService/Issue", outcome="FORBIDDEN"}', values: 0+90x15}
      - {series: 'countersign_requests_total{instance="good", operation="/readyz", outcome="UNAVAILABLE"}', values: 0+90x15}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="CountersignCallsFailing", instance="bad"}', value: 1}

  - name: a slow Issue, and a Revoke that waits
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_request_duration_seconds_bucket{instance="bad", operation="TokenService/Issue", le="0.25"}', values: 0+90x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="bad", operation="TokenService/Issue", le="1"}', values: 0+100x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="bad", operation="TokenService/Issue", le="+Inf"}', values: 0+100x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="good", operation="TokenService/Issue", le="0.25"}', values: 0+100x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="good", operation="TokenService/Issue", le="1"}', values: 0+100x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="good", operation="TokenService/Issue", le="+Inf"}', values: 0+100x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="good", operation="TokenService/Revoke", le="0.25"}', values: 0+0x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="good", operation="TokenService/Revoke", le="1"}', values: 0+100x20}
      - {series: 'countersign_request_duration_seconds_bucket{instance="good", operation="TokenService/Revoke", le="+Inf"}', values: 0+100x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CountersignCallsSlow", instance="bad"}', value: 1}

  - name: a key that is overdue, one that is only due, and rotation turned off
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_key_age_seconds{instance="bad", algorithm="HS256", audience="api", realm="default"}', values: 2700000x20}
      - {series: 'countersign_key_rotation_interval_seconds{instance="bad"}', values: 2592000x20}
      - {series: 'countersign_key_age_seconds{instance="good", algorithm="ES256"}', values: 2600000x20}
      - {series: 'countersign_key_rotation_interval_seconds{instance="good"}', values: 2592000x20}
      - {series: 'countersign_key_age_seconds{instance="never", algorithm="ES256"}', values: 9000000x20}
      - {series: 'countersign_key_rotation_interval_seconds{instance="never"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="CountersignKeyOverdue", instance="bad"}', value: 1}

  - name: events dropped now, and long ago
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_audit_events_dropped_total{instance="bad"}', values: 0x14 1}
      - {series: 'countersign_audit_events_dropped_total{instance="good"}', values: 0 7x14}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CountersignAuditEventsDropped", instance="bad"}', value: 1}

  - name: reuse adds up across replicas
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_audit_events_total{job="bad", instance="a", kind="reuse"}', values: 0x9 3}
      - {series: 'countersign_audit_events_total{job="bad", instance="b", kind="reuse"}', values: 0x9 3}
      - {series: 'countersign_audit_events_total{job="good", instance="c", kind="reuse"}', values: 0x9 3}
      - {series: 'countersign_audit_events_total{job="good", instance="c", kind="issue"}', values: 0+100x10}
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="CountersignTokenReuse", job="bad"}', value: 1}

  - name: a sidecar that is stuck, and one that keeps up with many revocations
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_log_revision{instance="a"}', values: 0+100x10}
      - {series: 'countersign_verifier_lag_revisions{instance="a", verifier="bad"}', values: 0+100x10}
      - {series: 'countersign_verifier_lag_revisions{instance="a", verifier="good"}', values: 3x10}
    promql_expr_test:
      - expr: count by (alertname, verifier) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="CountersignVerifierLagging", verifier="bad"}', value: 1}

  - name: a sidecar that is cut off warns, and then refuses
    interval: 1m
    input_series:
      - {series: countersign_build_info, values: 1x30}
      - {series: 'countersign_sidecar_staleness_seconds{instance="bad"}', values: 0+60x10}
      - {series: 'countersign_sidecar_max_staleness_seconds{instance="bad"}', values: 300x10}
      - {series: 'countersign_sidecar_ready{instance="bad"}', values: 1x4 0x5}
      - {series: 'countersign_sidecar_staleness_seconds{instance="good"}', values: 4x10}
      - {series: 'countersign_sidecar_max_staleness_seconds{instance="good"}', values: 300x10}
      - {series: 'countersign_sidecar_ready{instance="good"}', values: 1x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="CountersignSidecarGoingStale", instance="bad"}', value: 1}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="CountersignSidecarNotReady", instance="bad"}', value: 1}
