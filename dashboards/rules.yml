groups:
  - name: troughwatch
    rules:
      - alert: TroughwatchDown
        expr: up{job="troughwatch"} == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "troughwatch does not answer. Check its process and the scrape's token."}
      - alert: TroughwatchGone
        expr: absent(up{job="troughwatch"})
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "There is no troughwatch to scrape. Check its pod, or the scrape job's name."}
      - alert: TroughwatchLacksData
        expr: troughwatch_troubles > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "troughwatch lacks something ({{ $labels.kind }}). The morning page says what."}
      - alert: TroughwatchPartNotWorking
        expr: troughwatch_ready_boolean == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.part }} is not working. The data page says why."}
      - alert: TroughwatchSourceSilent
        expr: increase(troughwatch_stored_samples_total{source!="watch"}[1h]) == 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.source }} has brought no sample for over an hour. Check what feeds it."}
      - alert: TroughwatchNightMissed
        expr: troughwatch_last_night_age_seconds > 28 * 3600
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Last night has not been analysed. Check the data page."}
      - alert: TroughwatchAlertsUndelivered
        expr: troughwatch_undelivered_alerts > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Alerts are not reaching a target. Run troughwatch test-alert."}
      - alert: TroughwatchSamplesLost
        expr: increase(troughwatch_losses_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "Samples were lost ({{ $labels.kind }}). The data page says which period to import."}
      - alert: TroughwatchDiskLow
        expr: troughwatch_disk_free_bytes < 2e9
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Under 2 GB are free for the data folder. Make room, or set retention_days."}
