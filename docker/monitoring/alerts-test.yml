# promtool test rules alerts-test.yml
# Each alert is checked once where it must be quiet, and once where it must fire.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tapewell", instance="a"}', values: 1x10 0x20 }
      - { series: 'up{job="other", instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: TapewellDown, eval_time: 13m }
      - alertname: TapewellDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, job: tapewell, instance: a }
            exp_annotations:
              summary: "a or its catalogue does not answer. Check the server's log."

  - interval: 1m
    input_series:
      - { series: 'tapewell_attention_items{severity="warning", instance="a"}', values: 0x10 1x20 }
      - { series: 'tapewell_attention_items{severity="warning", instance="b"}', values: 0x10 1x20 }
      - { series: 'tapewell_attention_items{severity="critical", instance="a"}', values: 0x30 }
    alert_rule_test:
      - { alertname: TapewellNeedsAttention, eval_time: 15m }
      - alertname: TapewellNeedsAttention
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Something needs the operator. `tapewell status` says what to do."

  - interval: 1m
    input_series:
      - { series: 'tapewell_unarchived_oldest_age_seconds', values: 0+60x400 }
    alert_rule_test:
      - { alertname: TapewellDataNotOnTape, eval_time: 5h }
      - alertname: TapewellDataNotOnTape
        eval_time: 6h5m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "An object has waited over six hours for tape. Run `tapewell flush` to see why."

  - interval: 1m
    input_series:
      - { series: 'tapewell_cache_staged_bytes', values: 70x60 90x60 }
      - { series: 'tapewell_cache_capacity_bytes', values: 100x120 }
    alert_rule_test:
      - { alertname: TapewellCacheFilling, eval_time: 80m }
      - alertname: TapewellCacheFilling
        eval_time: 100m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "The cache is nearly full of data that tape lacks, so writers will be slowed down."

  - interval: 1m
    input_series:
      - { series: 'tapewell_cartridges{library="lib", state="blank"}', values: 1x70 0x70 }
      - { series: 'tapewell_cartridges{library="lib", state="suspect"}', values: 0x140 }
    alert_rule_test:
      - { alertname: TapewellNoBlankCartridges, eval_time: 100m }
      - alertname: TapewellNoBlankCartridges
        eval_time: 135m
        exp_alerts:
          - exp_labels: { severity: warning, library: lib, state: blank }
            exp_annotations:
              summary: "Library lib has no blank cartridge. Add some."

  - interval: 1m
    input_series:
      - { series: 'tapewell_drive_activity{drive="D1", activity="out_of_service"}', values: _x10 1x20 }
      - { series: 'tapewell_drive_activity{drive="D2", activity="idle"}', values: 1x30 }
    alert_rule_test:
      - { alertname: TapewellDriveOutOfService, eval_time: 12m }
      - alertname: TapewellDriveOutOfService
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, drive: D1, activity: out_of_service }
            exp_annotations:
              summary: "Drive D1 is out of service. `tapewell status` has the cause."

  - interval: 1m
    input_series:
      - { series: 'tapewell_drive_cleaning_needed{drive="D1"}', values: 1x30 0x30 1x70 }
    alert_rule_test:
      - { alertname: TapewellDriveNeedsCleaning, eval_time: 90m }
      - alertname: TapewellDriveNeedsCleaning
        eval_time: 130m
        exp_alerts:
          - exp_labels: { severity: warning, drive: D1 }
            exp_annotations:
              summary: "Drive D1 asks for a cleaning cartridge."

  - interval: 1m
    input_series:
      - { series: 'tapewell_drive_job_failures_total{drive="D1"}', values: 0x60 1x60 5x20 }
    alert_rule_test:
      - { alertname: TapewellDriveFailing, eval_time: 100m }
      - alertname: TapewellDriveFailing
        eval_time: 130m
        exp_alerts:
          - exp_labels: { severity: warning, drive: D1 }
            exp_annotations:
              summary: "Jobs keep failing in drive D1. Check the log for its cartridges."

  - interval: 1m
    input_series:
      - { series: 'tapewell_restore_failures_total', values: 2x70 3x10 }
    alert_rule_test:
      - { alertname: TapewellRestoresFailing, eval_time: 65m }
      - alertname: TapewellRestoresFailing
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "A restore found no readable copy. The log names the cartridges."

  - interval: 1m
    input_series:
      - { series: 'tapewell_cache_read_errors_total', values: 0x10 1x10 }
    alert_rule_test:
      - { alertname: TapewellCacheDiskErrors, eval_time: 5m }
      - alertname: TapewellCacheDiskErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "Cached data was missing or damaged. Run `tapewell flush`, then check the disk."

  - interval: 1m
    input_series:
      - { series: 'tapewell_recall_wait_seconds_bucket{le="600"}', values: 0+1x60 60x60 }
      - { series: 'tapewell_recall_wait_seconds_bucket{le="1800"}', values: 0+1x121 }
      - { series: 'tapewell_recall_wait_seconds_bucket{le="+Inf"}', values: 0+1x121 }
    alert_rule_test:
      - { alertname: TapewellSlowRecalls, eval_time: 55m }
      - alertname: TapewellSlowRecalls
        eval_time: 110m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Downloads wait over ten minutes for tape. Restore in bulk, or add drives."

  - interval: 1m
    input_series:
      - { series: 'tapewell_s3_requests_total{status="200"}', values: 0+100x80 }
      - { series: 'tapewell_s3_requests_total{status="404"}', values: 0+100x80 }
      - { series: 'tapewell_s3_requests_total{status="503"}', values: 0+1x40 40+50x39 }
    alert_rule_test:
      - { alertname: TapewellServerErrors, eval_time: 35m }
      - alertname: TapewellServerErrors
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Over 5% of S3 requests fail or are told to slow down."

  - interval: 1m
    input_series:
      - { series: 'tapewell_damaged_objects', values: 0x10 2x10 }
    alert_rule_test:
      - { alertname: TapewellObjectsDamaged, eval_time: 5m }
      - alertname: TapewellObjectsDamaged
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "Some objects have no good copy left. `tapewell damaged` lists them."

  - interval: 1m
    input_series:
      - { series: 'tapewell_out_of_room{reason="disk"}', values: 0x10 1x30 }
    alert_rule_test:
      - { alertname: TapewellOutOfRoom, eval_time: 20m }
      - alertname: TapewellOutOfRoom
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, reason: disk }
            exp_annotations:
              summary: "Writes are held up for lack of room: disk."

  - interval: 1m
    input_series:
      - { series: 'tapewell_pool_full_in_seconds{pool="default"}', values: 9000000x400 900000x400 }
    alert_rule_test:
      - { alertname: TapewellPoolFilling, eval_time: 12h }
      - alertname: TapewellPoolFilling
        eval_time: 13h
        exp_alerts:
          - exp_labels: { severity: warning, pool: default }
            exp_annotations:
              summary: "The pool default will be full within 30 days. Order cartridges."

  - interval: 1m
    input_series:
      - { series: 'tapewell_replication_lag_seconds{remote="far"}', values: 0+60x400 }
    alert_rule_test:
      - { alertname: TapewellReplicationLagging, eval_time: 5h }
      - alertname: TapewellReplicationLagging
        eval_time: 6h5m
        exp_alerts:
          - exp_labels: { severity: warning, remote: far }
            exp_annotations:
              summary: "The remote far is over six hours behind. See `tapewell replication status`."

  - interval: 1m
    input_series:
      - { series: tapewell_clock_held, values: 0x10 1x20 }
    alert_rule_test:
      - { alertname: TapewellClockHeld, eval_time: 15m }
      - alertname: TapewellClockHeld
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "The clock is in doubt, so nothing expires or is erased. See `tapewell status`."
