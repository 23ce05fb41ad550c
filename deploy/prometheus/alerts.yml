# Name this file under `rule_files`. docs/telemetry.md says what to do about each alert.
groups:
  - name: countersign-authority
    rules:
      - alert: CountersignAuthorityMissing
        expr: absent(countersign_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No authority answers a scrape.
      - alert: CountersignAuthorityNotReady
        expr: countersign_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready; `countersign status` says why."
      - alert: CountersignStoreDown
        expr: countersign_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.store }}."
      - alert: CountersignClockWrong
        expr: abs(countersign_clock_skew_seconds) > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A clock is off for {{ $labels.instance }}; at 30 s it issues and sweeps nothing."
      - alert: CountersignFloorInFuture
        expr: countersign_floor_ahead_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Nothing is issued; check the store's clock, and then see `countersign lower-floor`.
      - alert: CountersignCallsFailing
        # Probes and scanners would hide a quiet authority's failures.
        expr: |
          sum without (operation, outcome) (rate(countersign_requests_total{operation!~"other|/healthz|/readyz", outcome=~"INTERNAL|UNAVAILABLE|OVERLOADED"}[5m]))
            / sum without (operation, outcome) (rate(countersign_requests_total{operation!~"other|/healthz|/readyz"}[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its calls."
      - alert: CountersignCallsSlow
        # Not the calls that may wait for sidecars, or for a password's hash.
        expr: histogram_quantile(0.99, rate(countersign_request_duration_seconds_bucket{operation=~"TokenService/(Issue|Refresh)|/oauth/token"}[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.operation }} is slow on {{ $labels.instance }}."
      - alert: CountersignKeyOverdue
        expr: |
          countersign_key_age_seconds
            > ignoring (algorithm, audience, realm) group_left () ((countersign_key_rotation_interval_seconds > 0) + 86400)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.algorithm }} key is a day past its rotation; `countersign key list` says why."
      - alert: CountersignAuditEventsDropped
        expr: increase(countersign_audit_events_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not store some audit events."
      - alert: CountersignTokenReuse
        expr: sum without (instance, pod) (increase(countersign_audit_events_total{kind="reuse"}[10m])) > 5
        labels: {severity: warning}
        annotations:
          summary: Refresh tokens are being used twice; see `countersign audit --kind reuse`.
      - alert: CountersignVerifierLagging
        # Under steady revocations a healthy sidecar is always a little behind, but never as far as a minute.
        expr: |
          max without (instance, pod) (
            countersign_verifier_lag_revisions
              > ignoring (verifier) group_left () (countersign_log_revision - countersign_log_revision offset 1m)
          )
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The sidecar {{ $labels.verifier }} has not acked revocations that are over a minute old."

  - name: countersign-sidecar
    rules:
      - alert: CountersignSidecarGoingStale
        expr: countersign_sidecar_staleness_seconds / countersign_sidecar_max_staleness_seconds > 0.5 < 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the authority, and will soon refuse everything."
      - alert: CountersignSidecarNotReady
        expr: countersign_sidecar_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers 503 to everything."
