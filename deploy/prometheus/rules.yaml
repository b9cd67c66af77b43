# Alerting rules for Waypost's /metrics. They expect a scrape job named "waypost".
groups:
  - name: waypost
    rules:
      - alert: WaypostDown
        expr: up{job="waypost"} == 0 or absent(up{job="waypost"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Waypost's API or its database does not answer.

      - alert: WaypostWorkerStopped
        expr: waypost_worker_idle_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: No worker is running. Start "waypost work".

      - alert: WaypostQueueStalled
        expr: waypost_queue_oldest_age_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: Work is stuck in the queue {{ $labels.queue }}.

      - alert: WaypostLinkDown
        expr: waypost_links_down > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The site cannot reach its hub, or nothing is pushing.

      - alert: WaypostCustomersSilent
        expr: waypost_customers{status=~"silent|failing"} > 0
        labels: {severity: critical}
        annotations:
          summary: "Customers that are {{ $labels.status }}: {{ $value }}."

      - alert: WaypostMetersSilent
        expr: waypost_silent_meters > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Silent meters: {{ $value }}."

      # One rule for all readers that are not ok, so that quiet turning to offline resolves nothing.
      - alert: WaypostReadersSilent
        expr: sum without (status) (waypost_readers{status=~"offline|quiet|rejected"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Readers that are offline, quiet or rejected: {{ $value }}."

      - alert: WaypostDeadLetters
        expr: waypost_dead_letters{state="dead"} > 0
        labels: {severity: warning}
        annotations:
          summary: "Dead letters of {{ $labels.processor }}: {{ $value }}."

      - alert: WaypostDeliveriesFail
        expr: waypost_failing_channels + waypost_failing_webhooks > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An alert channel or a webhook fails. "waypost status" names it.

      - alert: WaypostRulesNotApplied
        expr: waypost_alert_evaluation_age_seconds > 600
        labels: {severity: critical}
        annotations:
          summary: Waypost's own alerts are out of date. Check the worker.

      # Waypost's own alerts of the kinds that no rule above covers, with their own severity.
      - alert: WaypostAlert
        expr: >-
          sum without (state) (waypost_alerts{state!="silenced", kind!~"silent_(meter|reader|customer)|link_down|dead_letters|stalled_queue"}) > 0
        annotations:
          summary: "Alerts of the kind {{ $labels.kind }}: {{ $value }}."
