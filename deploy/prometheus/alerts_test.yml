# Run with: promtool test rules alerts_test.yml
# Each case lists every alert that fires, so it also shows that the others stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - name: a healthy fleet that is catching up, with a restart and a few faults
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="start"}
        values: 0+100x40 0+100x49
      - series: tripcast_predictions_total{job="tripcast",instance="a"}
        values: 0+98x40 0+98x49
      - series: tripcast_trips_learned_total{job="tripcast",instance="a"}
        values: 0+95x40 0+95x49
      - series: tripcast_lost_trips_total{job="tripcast",instance="a"}
        values: 0+3x90
      - series: tripcast_dead_letters_total{job="tripcast",instance="a",reason="bad_time"}
        values: 0+2x90
      - series: tripcast_failed_batches_total{job="tripcast",instance="a"}
        values: 0x40 1x49
      - series: tripcast_input_lag{job="tripcast",instance="a"}
        values: 90000-100x90
      - series: tripcast_partitions{job="tripcast",instance="a",state="running"}
        values: 8x90
      - series: tripcast_partitions{job="tripcast",instance="a",state="recovering"}
        values: 0x40 8x5 0x43
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples: []

  - name: the only worker dies
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x9 0x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TripcastNoWorker"}', value: 1}
          - {labels: '{alertname="TripcastWorkerDown"}', value: 1}

  - name: one of two workers dies, and discovery drops it
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x300
      - series: up{job="tripcast",instance="b"}
        values: 1x180 0 stale
    alert_rule_test:
      - alertname: TripcastWorkerDown
        eval_time: 195m
        exp_alerts:
          - exp_labels: {job: tripcast, severity: warning}
            exp_annotations: {summary: "A worker has gone: only 1 can be found."}
      - alertname: TripcastWorkerDown
        eval_time: 280m
        exp_alerts: []

  - name: an upgrade replaces a worker with one at another address
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x70 stale
      - series: up{job="tripcast",instance="b"}
        values: _x60 1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 85m
        exp_samples: []

  - name: a producer leaves a transaction open, and an upgrade stops halfway
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x60
      - series: tripcast_input_stalled_seconds{job="tripcast",partition="2",cause="open_transaction"}
        values: _x20 10+60x40
      - series: tripcast_model_info{job="tripcast",instance="a",model_version="old"}
        values: 1x60
      - series: tripcast_model_info{job="tripcast",instance="b",model_version="new"}
        values: 1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="TripcastInputStalled"}', value: 1}
          - {labels: '{alertname="TripcastMixedModels"}', value: 1}

  - name: a worker is outside the group
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_partitions{job="tripcast",instance="a",state="running"}
        values: 0x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TripcastNoPartitions"}', value: 1}

  - name: a worker hangs
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="start"}
        values: 0+100x10 1000x30
      - series: tripcast_input_lag{job="tripcast",instance="a"}
        values: 50x40
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="TripcastStalled"}', value: 1}

  - name: too much input for a slow broker
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="start"}
        values: 0+100x90
      - series: tripcast_input_lag{job="tripcast",instance="a"}
        values: 20000+500x90
      - series: tripcast_commit_seconds_bucket{job="tripcast",instance="a",le="1.0"}
        values: 0+5x90
      - series: tripcast_commit_seconds_bucket{job="tripcast",instance="a",le="5.0"}
        values: 0+10x90
      - series: tripcast_commit_seconds_bucket{job="tripcast",instance="a",le="+Inf"}
        values: 0+10x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TripcastFallingBehind"}', value: 1}
          - {labels: '{alertname="TripcastSlowCommits"}', value: 1}

  - name: a worker fails and recovers without end
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_failed_batches_total{job="tripcast",instance="a"}
        values: 0+1x90
      - series: tripcast_partitions{job="tripcast",instance="a",state="recovering"}
        values: 8x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TripcastBatchesFailing"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TripcastBatchesFailing"}', value: 1}
          - {labels: '{alertname="TripcastRecoveryStuck"}', value: 1}

  - name: a standby never warms up
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_standbys{job="tripcast",instance="a",state="warming"}
        values: 1x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="TripcastStandbyCold"}', value: 1}

  - name: the producers stop
    interval: 5m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="start"}
        values: 500x90
      - series: tripcast_input_lag{job="tripcast",instance="a"}
        values: 0x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5h
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 7h
        exp_samples:
          - {labels: '{alertname="TripcastNoInput"}', value: 1}

  - name: ends go to other partitions
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="start"}
        values: 0+100x90
      - series: tripcast_dead_letters_total{job="tripcast",instance="a",reason="partitioner_mismatch"}
        values: 0+40x90
      - series: tripcast_predictions_total{job="tripcast",instance="a"}
        values: 0+50x90
      - series: tripcast_trips_learned_total{job="tripcast",instance="a"}
        values: 0+10x90
      - series: tripcast_lost_trips_total{job="tripcast",instance="a"}
        values: 0+40x90
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TripcastManyDeadLetters"}', value: 1}
          - {labels: '{alertname="TripcastManyLostTrips"}', value: 1}
          - {labels: '{alertname="TripcastPartitionerMismatch"}', value: 1}

  - name: ends stop coming
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_predictions_total{job="tripcast",instance="a"}
        values: 0+5x90
      - series: tripcast_trips_learned_total{job="tripcast",instance="a"}
        values: 0+5x10 50x79
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - {labels: '{alertname="TripcastNotLearning"}', value: 1}

  - name: the model fails once
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="start"}
        values: 0+100x90
      - series: tripcast_dead_letters_total{job="tripcast",instance="a",reason="model_error"}
        values: 0x10 1x79
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="TripcastModelErrors"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: []

  - name: predictions get worse on the ninth day
    interval: 5m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x2700
      - series: tripcast_scored_trips_total{job="tripcast",instance="a"}
        values: 0+10x2700
      - series: tripcast_trips_learned_total{job="tripcast",instance="a"}
        values: 0+10x2700
      - series: tripcast_hits_total{job="tripcast",instance="a",model="served"}
        values: 0+5x2304 11522+2x395
      - series: tripcast_regret_total{job="tripcast",instance="a",part="state_space"}
        values: 0+2x2304 4613+5x395
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8d
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9d
        exp_samples:
          - {labels: '{alertname="TripcastHitRateFell"}', value: 1}
          - {labels: '{alertname="TripcastRegretRose"}', value: 1}

  - name: the feed falls silent
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_feed_silent_seconds{job="tripcast",instance="a"}
        values: 0x12 120+60x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TripcastFeedSilent"}', value: 1}

  - name: much of the feed is late and wild, and repeats are no fault
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="position"}
        values: 0+1000x30
      - series: tripcast_untidy_fixes_total{job="tripcast",instance="a",fault="delayed"}
        values: 0+10x10 100+300x20
      - series: tripcast_unused_fixes_total{job="tripcast",instance="a",reason="wild"}
        values: 0+10x10 100+200x20
      - series: tripcast_unused_fixes_total{job="tripcast",instance="a",reason="repeat"}
        values: 0+400x30
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TripcastFeedLate"}', value: 1}
          - {labels: '{alertname="TripcastFeedWild"}', value: 1}

  - name: many trackers get a wrong time zone
    interval: 1m
    input_series:
      - series: up{job="tripcast",instance="a"}
        values: 1x90
      - series: tripcast_events_total{job="tripcast",instance="a",kind="position"}
        values: 0+1000x30
      - series: tripcast_untidy_fixes_total{job="tripcast",instance="a",fault="redated"}
        values: 0+10x10 100+300x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TripcastFeedMisdated"}', value: 1}
