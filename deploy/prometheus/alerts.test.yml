# promtool test rules alerts.test.yml. In each test, only the proxies named bad* may alert.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: helpers that are down, and not a blip
    interval: 1m
    input_series:
      - {series: 'up{job="proxy", proxy="bad"}', values: 1 0x9}
      - {series: 'up{job="proxy", proxy="good"}', values: 1x4 0 1x4}
      - {series: 'parsicache_oracle_up{proxy="bad"}', values: 1 0x9}
      - {series: 'parsicache_oracle_up{proxy="good"}', values: 1x3 0 1x5}
      - {series: 'parsicache_store_up{proxy="bad"}', values: 1 0x9}
      - {series: 'parsicache_store_up{proxy="good"}', values: 1x3 0 1x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: ParsicacheProxyDown
        exp_alerts:
          - exp_labels: {job: proxy, proxy: bad, severity: critical}
            exp_annotations: {summary: bad cannot be scraped.}
      - eval_time: 5m
        alertname: ParsicacheOracleDown
        exp_alerts:
          - exp_labels: {proxy: bad, severity: warning}
            exp_annotations: {summary: bad is evicting without its oracle.}
      - eval_time: 5m
        alertname: ParsicacheStoreDown
        exp_alerts:
          - exp_labels: {proxy: bad, severity: critical}
            exp_annotations: {summary: "bad cannot use its store, so the origin takes every request."}

  - name: shares of errors and of drops
    interval: 1m
    input_series:
      - {series: 'parsicache_origin_requests_total{proxy="bad"}', values: 0+100x20}
      - {series: 'parsicache_origin_errors_total{proxy="bad", kind="timeout"}', values: 0+3x20}
      - {series: 'parsicache_origin_errors_total{proxy="bad", kind="closed"}', values: 0+3x20}
      - {series: 'parsicache_origin_requests_total{proxy="good"}', values: 0+100x20}
      - {series: 'parsicache_origin_errors_total{proxy="good", kind="closed"}', values: 0+4x20}
      - {series: 'parsicache_accesses_total{proxy="bad"}', values: 0+1000x20}
      - {series: 'parsicache_accesses_dropped_total{proxy="bad"}', values: 0+20x20}
      - {series: 'parsicache_accesses_total{proxy="good"}', values: 0+1000x20}
      - {series: 'parsicache_accesses_dropped_total{proxy="good"}', values: 0+5x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: ParsicacheOriginErrors
        exp_alerts:
          - exp_labels: {proxy: bad, severity: critical}
            exp_annotations: {summary: Over 5% of the fetches of bad fail.}
      - eval_time: 15m
        alertname: ParsicacheFeedDropping
        exp_alerts:
          - exp_labels: {proxy: bad, severity: warning}
            exp_annotations: {summary: The oracle misses accesses of bad; its optimum is an estimate.}

  - name: predictions that do harm
    interval: 1m
    input_series:
      - {series: 'parsicache_policy_misses_total{proxy="bad-misses"}', values: 0+120x40}
      - {series: 'parsicache_shadow_misses_total{proxy="bad-misses", policy="s3fifo"}', values: 0+90x40}
      - {series: 'parsicache_shadow_misses_total{proxy="bad-misses", policy="random-marker"}', values: 0+110x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="bad-misses", verdict="right"}', values: 0+60x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="bad-order", verdict="right"}', values: 0+20x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="bad-order", verdict="wrong"}', values: 0+40x40}
      - {series: 'parsicache_policy_misses_total{proxy="good"}', values: 0+100x40}
      - {series: 'parsicache_shadow_misses_total{proxy="good", policy="s3fifo"}', values: 0+90x40}
      - {series: 'parsicache_shadow_misses_total{proxy="good", policy="random-marker"}', values: 0+110x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="good", verdict="right"}', values: 0+60x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="quiet", verdict="right"}', values: 0x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="quiet", verdict="wrong"}', values: 0+1x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="shedding", verdict="right"}', values: 0+20x40}
      - {series: 'parsicache_prediction_pairs_total{proxy="shedding", verdict="wrong"}', values: 0+40x40}
      - {series: 'parsicache_accesses_dropped_total{proxy="shedding"}', values: 0+9x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: ParsicachePredictionsHarm
        exp_alerts:
          - exp_labels: {proxy: bad-misses, severity: warning}
            exp_annotations: {summary: bad-misses would do better without these predictions.}
          - exp_labels: {proxy: bad-order, severity: warning}
            exp_annotations: {summary: bad-order would do better without these predictions.}
