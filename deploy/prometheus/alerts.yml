# Sums are by job, so that several fleets on one Prometheus do not hide each other's faults.
# A share alerts only once it rests on enough trips. docs/monitoring.md says what to do.
groups:
  - name: tripcast-running
    rules:
      - alert: TripcastNoWorker
        expr: absent(up{job="tripcast"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker answers, so nothing is predicted.

      # A worker that leaves DNS has no `up` series at all, so it is missed by counting. The median
      # passes over the extra workers of a rolling upgrade, and accepts a scale-in in 90 minutes.
      - alert: TripcastWorkerDown
        expr: |
          up{job="tripcast"} == 0
          or count by (job) (up{job="tripcast"})
            < quantile_over_time(0.5, count by (job) (up{job="tripcast"})[3h:1m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ with $labels.instance }}Worker {{ . }} does not answer, or refuses the token.
            {{- else }}A worker has gone: only {{ $value }} can be found.{{ end }}

      - alert: TripcastNoPartitions
        expr: sum by (job) (tripcast_partitions) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Workers run but own no partition. Check their connection to Kafka.

      - alert: TripcastStalled
        expr: |
          sum by (job, instance) (tripcast_input_lag) > 0
          and sum by (job, instance) (rate(tripcast_events_total[5m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Worker {{ $labels.instance }} has input waiting but processes none.

      - alert: TripcastInputStalled
        expr: max by (job, partition, cause) (tripcast_input_stalled_seconds) > 120
        labels: {severity: critical}
        annotations:
          summary: Kafka holds back partition {{ $labels.partition }} ({{ $labels.cause }}).

      - alert: TripcastMixedModels
        expr: count by (job) (count by (job, model_version) (tripcast_model_info)) > 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Workers run different models, so a vehicle's results depend on which one has it.

      - alert: TripcastFallingBehind
        expr: |
          sum by (job) (tripcast_input_lag) > 10000
          and deriv(sum by (job) (tripcast_input_lag)[10m:1m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The backlog keeps growing. Add workers.

      - alert: TripcastRecoveryStuck
        expr: tripcast_partitions{state="recovering"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} has been recovering for 15 minutes.

      - alert: TripcastStandbyCold
        expr: tripcast_standbys{state="warming"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} has a standby that does not warm up.

      - alert: TripcastBatchesFailing
        expr: increase(tripcast_failed_batches_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: Transactions of worker {{ $labels.instance }} keep failing.

      - alert: TripcastSlowCommits
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(tripcast_commit_seconds_bucket[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Commits take over a second, which delays predictions.

  - name: tripcast-input
    rules:
      - alert: TripcastNoInput
        expr: sum by (job) (rate(tripcast_events_total[10m])) == 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: No event has come for six hours. Check the producers.

      - alert: TripcastFeedSilent
        expr: max by (job) (tripcast_feed_silent_seconds) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The feed has fallen silent while vehicles were under way. Check the producers.

      - alert: TripcastFeedLate
        expr: |
          max by (job) (
            sum by (job, fault, reason) (
              increase(tripcast_untidy_fixes_total{fault=~"reordered|delayed"}[5m])
              or increase(tripcast_unused_fixes_total{reason="late"}[5m])
            )
          ) > clamp_min(0.1 * sum by (job) (increase(tripcast_events_total{kind="position"}[5m])), 20)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of fixes are late. Trips are put right, but forecasts come late.

      - alert: TripcastFeedWild
        expr: |
          sum by (job) (increase(tripcast_unused_fixes_total{reason="wild"}[5m]))
            > clamp_min(0.1 * sum by (job) (increase(tripcast_events_total{kind="position"}[5m])), 20)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of fixes jump about. Check whether vehicles share an id.

      - alert: TripcastFeedMisdated
        expr: |
          sum by (job) (
            increase(tripcast_untidy_fixes_total{fault="redated"}[5m])
            or increase(tripcast_unused_fixes_total{reason="misdated"}[5m])
          ) > clamp_min(0.1 * sum by (job) (increase(tripcast_events_total{kind="position"}[5m])), 20)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of fixes have a wrong clock. Check the trackers' time zones.

      - alert: TripcastManyDeadLetters
        expr: |
          sum by (job) (increase(tripcast_dead_letters_total[15m])) > 20
          and sum by (job) (rate(tripcast_dead_letters_total[15m]))
            > 0.05 * sum by (job) (rate(tripcast_events_total[15m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of events are refused. The dashboard shows why.

      - alert: TripcastPartitionerMismatch
        expr: |
          sum by (job) (increase(tripcast_dead_letters_total{reason="partitioner_mismatch"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Starts and ends do not meet. Give every producer the same partitioner.

      - alert: TripcastManyLostTrips
        expr: |
          sum by (job) (increase(tripcast_lost_trips_total[1h])) > 20
          and sum by (job) (rate(tripcast_lost_trips_total[1h]))
            > 0.2 * sum by (job) (rate(tripcast_predictions_total[1h]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 20% of trips never end. Check the producer of ends.

  - name: tripcast-learning
    rules:
      - alert: TripcastNotLearning
        expr: |
          sum by (job) (increase(tripcast_predictions_total[1h])) > 50
          and sum by (job) (increase(tripcast_trips_learned_total[1h])) == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: Trips start, but none has been learned for an hour.

      - alert: TripcastModelErrors
        expr: sum by (job) (increase(tripcast_dead_letters_total{reason="model_error"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The model failed on an event. The worker's log has the trace.

      # A day is compared with the same weekday, since weekends are harder to predict.
      - alert: TripcastHitRateFell
        expr: |
          sum by (job) (increase(tripcast_hits_total{model="served"}[1d]))
            / (sum by (job) (increase(tripcast_scored_trips_total[1d])) > 500)
          < 0.75 * sum by (job) (increase(tripcast_hits_total{model="served"}[1d] offset 1w))
            / (sum by (job) (increase(tripcast_scored_trips_total[1d] offset 1w)) > 500)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The hit rate is a quarter lower than a week ago.

      - alert: TripcastRegretRose
        expr: |
          sum by (job) (increase(tripcast_regret_total[1d]))
            / (sum by (job) (increase(tripcast_trips_learned_total[1d])) > 500)
          > 1.5 * sum by (job) (increase(tripcast_regret_total[1d] offset 1w))
            / (sum by (job) (increase(tripcast_trips_learned_total[1d] offset 1w)) > 500)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Regret a trip is half as high again as a week ago.
