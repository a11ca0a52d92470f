# Alert rules for Prometheus: list this file under `rule_files`.
#
# Give each cluster a scrape job of its own. Every node reports the replicated state, so the rules
# about that state take the greatest value in a job, and fire once for the cluster.
groups:
  - name: keel-cluster
    rules:
      - alert: KeelNodeDown
        expr: up == 0 and on (job, instance) last_over_time(keel_term[1d])
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus cannot reach the node at {{ $labels.instance }}."
          description: "Start the node, or check the network and the scraper's token."

      - alert: KeelNoLeader
        expr: keel_leader == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} knows of no leader."
          description: "Most nodes must be running and in touch. See `keel status`."

      - alert: KeelNodeUnreachable
        expr: keel_replica_connected == 0 and on (job, instance) keel_leading == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The leader cannot reach node {{ $labels.node }}."
          description: "One more failure may stop the cluster. Start the node, or check the network."

      - alert: KeelNodeInDoubt
        expr: keel_in_doubt == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} may have lost writes, and has not caught up."
          description: "Its log says what it waits for."

      - alert: KeelNodeBehind
        expr: keel_replica_lag_records > 100000 and deriv(keel_replica_lag_records[5m]) >= 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is far behind, and is not catching up."
          description: "Check its disk and its network."

      - alert: KeelLeaderUnstable
        expr: increase(keel_leader_changes_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps seeing new leaders."
          description: "Look for stalled disks, starved processes or lost packets."

      - alert: KeelReplicasDiffer
        expr: keel_replica_digest_differs == 1
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} holds a different state from {{ $labels.instance }}."
          description: "See docs/replication.md, on comparing replicas."

      - alert: KeelClockWrong
        expr: max by (job, node) (keel_replica_clock_wrong) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of node {{ $labels.node }} is wrong, so it will not lead."
          description: "Run NTP there."

      - alert: KeelUpgradeUnfinished
        expr: max by (job) (keel_replica_version) > max by (job) (keel_cluster_version)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Only some nodes have been upgraded."
          description: "`keel status` shows each node's version."

      - alert: KeelCertificateExpiring
        expr: keel_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} has less than 30 days left."
          description: "Renew it with `keel certs`, and reload the node."

  - name: keel-resources
    rules:
      - alert: KeelDiskFull
        expr: keel_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no disk space for new work."
          description: "Add space, or remove topics or applications."

      - alert: KeelMemoryHigh
        expr: max by (job) (keel_memory_used_bytes / (keel_memory_budget_bytes > 0)) > 0.7
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 70% of the memory budget is in use."
          description: "`keel status` shows who holds the most, and will be refused first."

      - alert: KeelDiskSlow
        expr: histogram_quantile(0.99, rate(keel_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs on {{ $labels.instance }} take over 100 ms."
          description: "Calls wait for this disk."

      - alert: KeelCommitsSlow
        expr: histogram_quantile(0.99, rate(keel_commit_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commits on {{ $labels.instance }} take over 250 ms."
          description: "Check the nodes' disks, and the network between them."

  - name: keel-work
    rules:
      - alert: KeelRequestsFailed
        expr: max by (job) (keel_failed_requests) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Requests have failed with nobody waiting for them."
          description: "See the console or `keel failed list`, then retry or drop them."

      - alert: KeelFailuresLost
        expr: max by (job) (increase(keel_lost_failures_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Failures have left the failed list unhandled."
          description: "The nodes' logs name them."

      - alert: KeelRequestsWithoutHost
        expr: max by (job) (keel_parked_requests) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests wait for a host that has their type and method."
          description: "`keel requests list` shows which."

      - alert: KeelBacklogGrowing
        expr: max by (job) (keel_unfinished_requests > 10000 and deriv(keel_unfinished_requests[10m]) > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Requests come faster than the hosts finish them."
          description: "`keel requests list` shows what they wait for."

      - alert: KeelHostsDying
        expr: max by (job) (sum without (cause) (increase(keel_evictions_total[15m]))) > 10
        labels: {severity: warning}
        annotations:
          summary: "Members keep being evicted."
          description: "One request may be crashing its hosts. Look for many attempts in `keel requests list`."

      - alert: KeelGroupBehind
        expr: max by (job, topic, group) (keel_group_lag_events > 10000 and deriv(keel_group_lag_events[10m]) > 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The group {{ $labels.group }} keeps falling behind the topic {{ $labels.topic }}."
          description: "Give it more consumers, or delete it if it is no longer used."

      - alert: KeelRetentionExceeded
        expr: max by (job) (keel_held_partitions) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Events are kept past their retention for a subscription that is behind."
          description: "`keel topics list` shows which topic holds them."

      - alert: KeelEventsMissed
        expr: max by (job) (increase(keel_events_missed_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Events were removed before a subscription got them."
          description: "The console's list of topics shows which group missed them."
