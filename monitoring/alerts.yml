# Prometheus alert rules for berth. They expect the scrape job to be named "berth".
groups:
  - name: berth
    rules:
      - alert: BerthControllerDown
        expr: up{job="berth"} == 0 or absent(up{job="berth"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The controller cannot be scraped. If it is down, shells live on but nobody can reach them.
          action: Run `berth doctor`. If all is well, the scraper's token has expired.

      - alert: BerthStoreFailing
        expr: berth_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The controller cannot write to its database, so no session starts or ends.
          action: See `store_failed` in its log, and the room on its disk.

      - alert: BerthNoNodeUp
        expr: berth_nodes{state="up"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No node takes sessions.
          action: See `berth nodes`, and run `berth doctor` on one of them.

      - alert: BerthNodesLost
        expr: berth_nodes{state="lost"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Nodes are lost: {{ $value }}."
          action: See `berth nodes`. Start their agents, or `berth node remove` them.

      - alert: BerthNodeSlow
        expr: berth_node_round_trip_seconds > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Every keystroke to {{ $labels.agent_id }} waits more than 100 ms.
          action: Look at that node's load and network.

      - alert: BerthReconciliationFailing
        expr: sum without (result) (increase(berth_session_reconciliations_total{result!="success"}[15m])) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.agent_id }} does not answer reconciliations, or cannot kill a sandbox."
          action: Look there for a hung mount, and for processes in state D.

      - alert: BerthOrphansKilled
        expr: sum without (reason) (increase(berth_sessions_killed_total{reason!="manual"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Sandboxes on {{ $labels.agent_id }} were killed because the database did not know them.
          action: Unless it was just restored, check store.url. `reconcile.orphans = "report"` spares them.

      - alert: BerthSessionsWaiting
        expr: berth_sessions{state="pending"} > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: The queue has not been empty for an hour.
          action: "`berth list` gives each session's reason. Resume drained nodes, or add some."

      - alert: BerthSchedulerSlow
        expr: histogram_quantile(0.99, rate(berth_scheduling_pass_seconds_bucket[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Scheduling holds up keystrokes by more than 100 ms.
          action: Look at the controller's CPU, and for a user with very many pending sessions.
