# For `promtool test rules`.
rule_files: [../../deploy/prometheus-rules.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'streamhawk_status{key="door",status="silence"}', values: "_x5 1x4 stale"}
      - {series: 'streamhawk_status{key="pump",status="ok"}', values: "1x30"}
      - {series: 'streamhawk_key_alarms_total{key="pump",kind="burst"}', values: "0x4 1x25"}
    alert_rule_test:
      - {eval_time: 3m, alertname: StreamSilent}
      - eval_time: 6m
        alertname: StreamSilent
        exp_alerts:
          - exp_labels: {key: door, status: silence, severity: critical}
            exp_annotations: {summary: 'Stream "door" has far fewer events than expected, or none.'}
      - {eval_time: 11m, alertname: StreamSilent}
      - eval_time: 6m
        alertname: StreamBurst
        exp_alerts:
          - exp_labels: {key: pump, severity: warning}
            exp_annotations: {summary: 'Stream "pump" has had far more events than expected.'}
      - {eval_time: 20m, alertname: StreamBurst}
