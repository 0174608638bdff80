groups:
  - name: aceline
    rules:
      - alert: AcelineDown
        expr: up{job="aceline"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer: the process is gone, or a worker is stuck"
      - alert: AcelineLinkDown
        expr: aceline_port_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.instance }} has no link"
      - alert: AcelineServiceDown
        expr: max by (instance, service) (aceline_server_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No server of {{ $labels.service }} is up on {{ $labels.instance }}"
      - alert: AcelineServerDown
        expr: aceline_server_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Server {{ $labels.server }} of {{ $labels.service }} fails its health checks"
      - alert: AcelineReloadFailed
        expr: aceline_last_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file, and runs on earlier settings"
      - alert: AcelineWorkerBusy
        expr: rate(aceline_worker_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} is hardly ever idle"
      - alert: AcelineFlowTableFull
        expr: aceline_flows / aceline_flow_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near limits.flows"
      - alert: AcelineBuffersLow
        expr: aceline_worker_buffers_claimed_ratio > 0.75 or aceline_buffers_in_use / aceline_buffers_capacity > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of packet buffers; raise limits.buffers"
      - alert: AcelineNicDrops
        expr: rate(aceline_drops_total{stage="nic"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The NIC of port {{ $labels.port }} on {{ $labels.instance }} drops frames: {{ $labels.reason }}"
      - alert: AcelineQueueElsewhere
        expr: rate(aceline_aqm_port_wait_seconds_total[5m]) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Frames on port {{ $labels.port }} of {{ $labels.instance }} wait for the NIC or the CPU; lower egress.rate"
