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
      - alert: AcelineFailingOpen
        expr: >-
          rate(aceline_service_bridged_table_full_total[5m]) + rate(aceline_service_bridged_no_memory_total[5m])
          + rate(aceline_service_bridged_half_open_total[5m]) + rate(aceline_service_bridged_record_full_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room to split new flows, and bridges them; raise its limits"

  # A circuit has series only while it is among the worst or the busiest. Its delay and loss are remembered for a minute
  # after its last packet, so the rules also ask for 100 kbit/s of traffic.
  - name: aceline-subscribers
    rules:
      - alert: AcelineCircuitDelayed
        expr: aceline_circuit_delay_p99_seconds > 0.1 and aceline_circuit_rate_bytes_per_second > 12500
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "Circuit {{ $labels.circuit }} waits {{ $value | humanizeDuration }} in its {{ $labels.direction }} queue"
      - alert: AcelineCircuitLossy
        expr: aceline_circuit_retransmitted_ratio > 0.05 and ignoring (direction) aceline_circuit_rate_bytes_per_second > 12500
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "Circuit {{ $labels.circuit }} needs {{ $value | humanizePercentage }} of its segments again"
      - alert: AcelineManyCircuitsDelayed
        expr: aceline_circuits_delayed / aceline_circuits_active > 0.1 and aceline_circuits_delayed > 4
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the active circuits on {{ $labels.instance }} wait over 100 ms"
      - alert: AcelineManyCircuitsLossy
        expr: aceline_circuits_lossy / aceline_circuits_active > 0.1 and aceline_circuits_lossy > 4
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the active circuits on {{ $labels.instance }} lose over 5%"
      - alert: AcelineNodeFull
        expr: rate(aceline_node_bytes_total[5m]) / avg_over_time(aceline_node_limit_bytes_per_second[5m]) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is full in the {{ $labels.direction }} direction, so its circuits get less than their plans"
      - alert: AcelineNodeLossy
        expr: aceline_node_retransmitted_ratio > 0.05 and ignoring (direction) aceline_node_rate_bytes_per_second > 12500
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The circuits below node {{ $labels.node }} need {{ $value | humanizePercentage }} of their segments again"
