# Every node of a site reports the site's totals, hence max without (instance).
groups:
  - name: tapewell
    rules:
      - alert: TapewellDown
        expr: up{job="tapewell"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} or its catalogue does not answer. Check the server's log."

      - alert: TapewellNeedsAttention
        expr: max without (instance) (tapewell_attention_items) > 0
        for: 10m
        annotations:
          summary: "Something needs the operator. `tapewell status` says what to do."

      - alert: TapewellDataNotOnTape
        expr: max without (instance) (tapewell_unarchived_oldest_age_seconds) > 6 * 3600
        labels: { severity: critical }
        annotations:
          summary: "An object has waited over six hours for tape. Run `tapewell flush` to see why."

      - alert: TapewellCacheFilling
        expr: max without (instance) (tapewell_cache_staged_bytes / tapewell_cache_capacity_bytes) > 0.8
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The cache is nearly full of data that tape lacks, so writers will be slowed down."

      - alert: TapewellNoBlankCartridges
        expr: tapewell_cartridges{state="blank"} == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Library {{ $labels.library }} has no blank cartridge. Add some."

      - alert: TapewellDriveOutOfService
        expr: tapewell_drive_activity{activity="out_of_service"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Drive {{ $labels.drive }} is out of service. `tapewell status` has the cause."

      - alert: TapewellDriveNeedsCleaning
        expr: tapewell_drive_cleaning_needed == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Drive {{ $labels.drive }} asks for a cleaning cartridge."

      - alert: TapewellDriveFailing
        expr: increase(tapewell_drive_job_failures_total[1h]) >= 3
        labels: { severity: warning }
        annotations:
          summary: "Jobs keep failing in drive {{ $labels.drive }}. Check the log for its cartridges."

      - alert: TapewellRestoresFailing
        expr: increase(tapewell_restore_failures_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A restore found no readable copy. The log names the cartridges."

      - alert: TapewellCacheDiskErrors
        expr: increase(tapewell_cache_read_errors_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Cached data was missing or damaged. Run `tapewell flush`, then check the disk."

      - alert: TapewellSlowRecalls
        expr: histogram_quantile(0.9, sum by (job, le) (rate(tapewell_recall_wait_seconds_bucket[30m]))) > 600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Downloads wait over ten minutes for tape. Restore in bulk, or add drives."

      - alert: TapewellServerErrors
        expr: |
          sum by (job) (rate(tapewell_s3_requests_total{status=~"500|503"}[10m]))
            / sum by (job) (rate(tapewell_s3_requests_total[10m])) > 0.05
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of S3 requests fail or are told to slow down."

      - alert: TapewellObjectsDamaged
        expr: max without (instance) (tapewell_damaged_objects) > 0
        labels: { severity: critical }
        annotations:
          summary: "Some objects have no good copy left. `tapewell damaged` lists them."

      - alert: TapewellOutOfRoom
        expr: tapewell_out_of_room == 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Writes are held up for lack of room: {{ $labels.reason }}."

      - alert: TapewellPoolFilling
        expr: min without (instance) (tapewell_pool_full_in_seconds) < 30 * 86400
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "The pool {{ $labels.pool }} will be full within 30 days. Order cartridges."

      - alert: TapewellReplicationLagging
        expr: max without (instance) (tapewell_replication_lag_seconds) > 6 * 3600
        labels: { severity: warning }
        annotations:
          summary: "The remote {{ $labels.remote }} is over six hours behind. See `tapewell replication status`."

      - alert: TapewellClockHeld
        expr: max without (instance) (tapewell_clock_held) == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The clock is in doubt, so nothing expires or is erased. See `tapewell status`."
