# Alert rules for `streamhawk watch --http`. Name this file under rule_files, and scrape /metrics as the job "streamhawk".
groups:
  - name: streamhawk-streams
    rules:
      - alert: StreamSilent
        expr: streamhawk_status{status="silence"} == 1
        labels: {severity: critical}
        annotations:
          summary: 'Stream {{ printf "%q" $labels.key }} has far fewer events than expected, or none.'
      - alert: StreamUnstable
        expr: streamhawk_status{status="instability"} == 1
        labels: {severity: critical}
        annotations:
          summary: 'The events of stream {{ printf "%q" $labels.key }} trigger one another in cascades that hardly die out.'
      # A short burst can come and go between two scrapes, so the counter is asked too.
      - alert: StreamBurst
        expr: |
          max without (status) (streamhawk_status{status="burst"} == 1)
          or max without (kind) (increase(streamhawk_key_alarms_total{kind="burst"}[5m]) > 0)
        labels: {severity: warning}
        annotations:
          summary: 'Stream {{ printf "%q" $labels.key }} has had far more events than expected.'
      - alert: StreamChanged
        expr: increase(streamhawk_key_alarms_total{kind="change"}[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: 'Stream {{ printf "%q" $labels.key }} has changed for good.'

  - name: streamhawk-service
    rules:
      - alert: StreamhawkDown
        expr: up{job="streamhawk"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} does not answer, so no stream is watched.'
      - alert: StreamhawkUnhealthy
        expr: streamhawk_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} has a problem, which /healthz names.'
      - alert: StreamhawkLosesData
        expr: |
          increase(streamhawk_incidents_total{
            reason=~"malformed|oversized|overflow|late|wild|too_many_keys|unknown_channel|rejected|failed|unpublished|unnotified"
          }[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} keeps refusing or dropping data ({{ $labels.reason }}). Its page gives the cause.'
