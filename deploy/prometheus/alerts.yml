groups:
  - name: parsicache
    rules:
      - alert: ParsicacheProxyDown
        expr: up{job="proxy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.proxy }} cannot be scraped."

      - alert: ParsicacheOracleDown
        expr: avg_over_time(parsicache_oracle_up[2m]) < 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.proxy }} is evicting without its oracle."

      - alert: ParsicacheStoreDown
        expr: avg_over_time(parsicache_store_up[1m]) < 0.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.proxy }} cannot use its store, so the origin takes every request."

      - alert: ParsicacheOriginErrors
        expr: |
          sum by (proxy) (rate(parsicache_origin_errors_total[5m]))
            / sum by (proxy) (rate(parsicache_origin_requests_total[5m])) > 0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the fetches of {{ $labels.proxy }} fail."

      # Without predictions a policy would act as RandomMarker, S3-FIFO or GDSF. It is harm to do
      # worse than all three, or to order keys worse than chance.
      - alert: ParsicachePredictionsHarm
        expr: |
          (
              sum by (proxy) (rate(parsicache_policy_misses_total[15m]))
                > 1.05 * max by (proxy) (
                  rate(parsicache_shadow_misses_total{policy=~"random-marker|s3fifo|gdsf"}[15m]))
            or
              sum by (proxy) (rate(parsicache_prediction_pairs_total{verdict="right"}[15m]))
                / sum by (proxy) (rate(parsicache_prediction_pairs_total[15m])) < 0.45
          )
          and sum by (proxy) (increase(parsicache_prediction_pairs_total[15m])) > 500
          unless sum by (proxy) (increase(parsicache_accesses_dropped_total[15m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.proxy }} would do better without these predictions."

      - alert: ParsicacheFeedDropping
        expr: |
          sum by (proxy) (rate(parsicache_accesses_dropped_total[5m]))
            / sum by (proxy) (rate(parsicache_accesses_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The oracle misses accesses of {{ $labels.proxy }}; its optimum is an estimate."
