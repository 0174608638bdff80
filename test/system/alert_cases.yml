# For `promtool test rules`. Each case has series that must raise an alert, beside some that must not.
rule_files: [../../config/monitoring/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a circuit counts only while it is delayed or lossy for long, and has traffic
    interval: 1m
    input_series:
      - {series: 'aceline_circuit_delay_p99_seconds{circuit="slow",direction="up"}', values: 0.25x20}
      - {series: 'aceline_circuit_delay_p99_seconds{circuit="idle",direction="up"}', values: 0.25x20}
      - {series: 'aceline_circuit_delay_p99_seconds{circuit="brief",direction="up"}', values: 0.25x5 0.01x15}
      - {series: 'aceline_circuit_retransmitted_ratio{circuit="slow"}', values: 0.01x20}
      - {series: 'aceline_circuit_retransmitted_ratio{circuit="idle"}', values: 0.5x20}
      - {series: 'aceline_circuit_retransmitted_ratio{circuit="brief"}', values: 0.08x20}
      - {series: 'aceline_circuit_rate_bytes_per_second{circuit="slow",direction="up"}', values: 100000x20}
      - {series: 'aceline_circuit_rate_bytes_per_second{circuit="idle",direction="up"}', values: 100x20}
      - {series: 'aceline_circuit_rate_bytes_per_second{circuit="brief",direction="up"}', values: 100000x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: AcelineCircuitDelayed, exp_alerts: []}
      - eval_time: 12m
        alertname: AcelineCircuitDelayed
        exp_alerts:
          - exp_labels: {severity: info, circuit: slow, direction: up}
            exp_annotations: {summary: Circuit slow waits 250ms in its up queue}
      - eval_time: 12m
        alertname: AcelineCircuitLossy
        exp_alerts:
          - exp_labels: {severity: info, circuit: brief}
            exp_annotations: {summary: Circuit brief needs 8% of its segments again}

  - name: many circuits are a large share and more than a few
    interval: 1m
    input_series:
      - {series: 'aceline_circuits_active{instance="bad"}', values: 100x20}
      - {series: 'aceline_circuits_delayed{instance="bad"}', values: 20x20}
      - {series: 'aceline_circuits_lossy{instance="bad"}', values: 30x20}
      - {series: 'aceline_circuits_active{instance="large"}', values: 1000x20}
      - {series: 'aceline_circuits_delayed{instance="large"}', values: 20x20}
      - {series: 'aceline_circuits_lossy{instance="large"}', values: 30x20}
      - {series: 'aceline_circuits_active{instance="night"}', values: 2x20}
      - {series: 'aceline_circuits_delayed{instance="night"}', values: 1x20}
      - {series: 'aceline_circuits_lossy{instance="night"}', values: 1x20}
    alert_rule_test:
      - eval_time: 12m
        alertname: AcelineManyCircuitsDelayed
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: 20% of the active circuits on bad wait over 100 ms}
      - eval_time: 12m
        alertname: AcelineManyCircuitsLossy
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: 30% of the active circuits on bad lose over 5%}

  - name: a node is full against the limit in force, and one without a limit never is
    interval: 1m
    input_series:
      - {series: 'aceline_node_bytes_total{node="faded",direction="down"}', values: 0+58000000x30}
      - {series: 'aceline_node_bytes_total{node="roomy",direction="down"}', values: 0+58000000x30}
      - {series: 'aceline_node_bytes_total{node="open",direction="down"}', values: 0+58000000x30}
      - {series: 'aceline_node_limit_bytes_per_second{node="faded",direction="down"}', values: 5000000x3 1000000x27}
      - {series: 'aceline_node_limit_bytes_per_second{node="roomy",direction="down"}', values: 5000000x30}
      - {series: 'aceline_node_rate_bytes_per_second{node="faded",direction="down"}', values: 960000x30}
      - {series: 'aceline_node_rate_bytes_per_second{node="roomy",direction="down"}', values: 960000x30}
      - {series: 'aceline_node_retransmitted_ratio{node="faded"}', values: 0.01x30}
      - {series: 'aceline_node_retransmitted_ratio{node="roomy"}', values: 0.1x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: AcelineNodeFull, exp_alerts: []}
      - eval_time: 28m
        alertname: AcelineNodeFull
        exp_alerts:
          - exp_labels: {severity: warning, node: faded, direction: down}
            exp_annotations:
              summary: Node faded is full in the down direction, so its circuits get less than their plans
      - eval_time: 12m
        alertname: AcelineNodeLossy
        exp_alerts:
          - exp_labels: {severity: warning, node: roomy}
            exp_annotations: {summary: The circuits below node roomy need 10% of their segments again}

  - name: flows fail open, and then stop doing so
    interval: 1m
    input_series:
      - {series: 'aceline_service_bridged_table_full_total{instance="edge"}', values: 0x30}
      - {series: 'aceline_service_bridged_no_memory_total{instance="edge"}', values: 0+60x15 900x15}
      - {series: 'aceline_service_bridged_half_open_total{instance="edge"}', values: 0x30}
      - {series: 'aceline_service_bridged_record_full_total{instance="edge"}', values: 7x30}
    alert_rule_test:
      - eval_time: 12m
        alertname: AcelineFailingOpen
        exp_alerts:
          - exp_labels: {severity: warning, instance: edge}
            exp_annotations: {summary: "edge has no room to split new flows, and bridges them; raise its limits"}
      - {eval_time: 25m, alertname: AcelineFailingOpen, exp_alerts: []}
