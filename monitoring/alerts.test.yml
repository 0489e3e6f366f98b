# promtool test rules monitoring/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: a healthy cluster, with a short restart and cancellations, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="berth"}', values: 1+0x20 0 1+0x70}
      - {series: berth_store_failing, values: 0+0x90}
      - {series: 'berth_nodes{state="up"}', values: 4+0x90}
      - {series: 'berth_nodes{state="lost"}', values: 0+0x90}
      - {series: 'berth_node_round_trip_seconds{agent_id="n1"}', values: 0.001+0x90}
      - {series: 'berth_session_reconciliations_total{agent_id="n1",result="success"}', values: 0+1x90}
      - {series: 'berth_sessions_killed_total{agent_id="n1",reason="manual"}', values: 0+1x90}
      - {series: 'berth_sessions{state="pending"}', values: 1+0x40 0 1+0x50}
      - {series: 'berth_scheduling_pass_seconds_bucket{le="0.1"}', values: 0+9x90}
      - {series: 'berth_scheduling_pass_seconds_bucket{le="+Inf"}', values: 0+9x90}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[80m])', eval_time: 80m, exp_samples: []}

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="berth"}', values: 0+0x70}
      - {series: berth_store_failing, values: 1+0x70}
      - {series: 'berth_nodes{state="up"}', values: 0+0x70}
      - {series: 'berth_nodes{state="lost"}', values: 4+0x70}
      - {series: 'berth_node_round_trip_seconds{agent_id="n1"}', values: 0.3+0x70}
      - {series: 'berth_session_reconciliations_total{agent_id="n1",result="partial"}', values: 0+1x70}
      - {series: 'berth_sessions_killed_total{agent_id="n1",reason="orphaned"}', values: 0+0x60 1+0x10}
      - {series: 'berth_sessions{state="pending"}', values: 1+0x70}
      - {series: 'berth_scheduling_pass_seconds_bucket{le="0.1"}', values: 0+0x70}
      - {series: 'berth_scheduling_pass_seconds_bucket{le="1"}', values: 0+9x70}
      - {series: 'berth_scheduling_pass_seconds_bucket{le="+Inf"}', values: 0+9x70}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertstate="firing"})', eval_time: 65m, exp_samples: [{labels: "{}", value: 9}]}
