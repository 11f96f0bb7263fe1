rule_files: [../../dashboards/rules.yml]
tests:
  - interval: 5m
    input_series: [{series: 'up{job="troughwatch"}', values: 1x5 0x20}]
    alert_rule_test:
      - {alertname: TroughwatchDown, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchDown
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, job: troughwatch}
            exp_annotations: {summary: "troughwatch does not answer. Check its process and the scrape's token."}
  - interval: 5m
    input_series: [{series: 'troughwatch_ready_boolean{part="kafka"}', values: 1x5 0x20}]
    alert_rule_test:
      - {alertname: TroughwatchPartNotWorking, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchPartNotWorking
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, part: kafka}
            exp_annotations: {summary: "kafka is not working. The data page says why."}
  - interval: 5m
    input_series: [{series: 'troughwatch_stored_samples_total{source="kafka"}', values: 0+900x5 4500x20}]
    alert_rule_test:
      - {alertname: TroughwatchSourceSilent, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchSourceSilent
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, source: kafka}
            exp_annotations: {summary: "kafka has brought no sample for over an hour. Check what feeds it."}
  - interval: 5m
    input_series: [{series: 'troughwatch_last_night_age_seconds', values: 93600+600x26}]
    alert_rule_test:
      - {alertname: TroughwatchNightMissed, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchNightMissed
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Last night has not been analysed. Check the data page."}
  - interval: 5m
    input_series: [{series: 'troughwatch_undelivered_alerts', values: 0 1 1 0 0 0 0 2x20}]
    alert_rule_test:
      - {alertname: TroughwatchAlertsUndelivered, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchAlertsUndelivered
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Alerts are not reaching a target. Run troughwatch test-alert."}
  - interval: 5m
    input_series: [{series: 'up{job="troughwatch"}', values: 1x6 stale}]
    alert_rule_test:
      - {alertname: TroughwatchGone, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchGone
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, job: troughwatch}
            exp_annotations: {summary: "There is no troughwatch to scrape. Check its pod, or the scrape job's name."}
  - interval: 5m
    input_series: [{series: 'troughwatch_troubles{kind="retention"}', values: 0x5 1x20}]
    alert_rule_test:
      - {alertname: TroughwatchLacksData, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchLacksData
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, kind: retention}
            exp_annotations: {summary: "troughwatch lacks something (retention). The morning page says what."}
  - interval: 5m
    input_series:
      - {series: 'troughwatch_losses_total{kind="outage"}', values: 0x12 1x40}
      - {series: troughwatch_disk_free_bytes, values: 9000000000x12 1000000000x40}
    alert_rule_test:
      - {alertname: TroughwatchSamplesLost, eval_time: 30m, exp_alerts: []}
      - {alertname: TroughwatchDiskLow, eval_time: 30m, exp_alerts: []}
      - alertname: TroughwatchSamplesLost
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, kind: outage}
            exp_annotations: {summary: "Samples were lost (outage). The data page says which period to import."}
      - alertname: TroughwatchDiskLow
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Under 2 GB are free for the data folder. Make room, or set retention_days."}
