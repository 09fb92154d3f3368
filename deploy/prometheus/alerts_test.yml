# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: ControllerDown, a missed scrape is let pass
    interval: 1m
    input_series:
      - { series: 'up{job="flexdepot"}', values: 1 0 1 0 0 0 }
    alert_rule_test:
      - { alertname: ControllerDown, eval_time: 4m }
      - alertname: ControllerDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: flexdepot }
            exp_annotations: { summary: "The controller does not answer." }

  - name: BrokerLost, a broker's restart is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_broker_connected', values: 1 0 1 0 0 0 }
    alert_rule_test:
      - { alertname: BrokerLost, eval_time: 4m }
      - alertname: BrokerLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The controller cannot reach its broker." }

  - name: StoreFailing, one failed save is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_store_ok', values: 1 0 1 0 0 0 }
    alert_rule_test:
      - { alertname: StoreFailing, eval_time: 4m }
      - alertname: StoreFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The controller cannot save its state." }

  - name: CircuitOverloaded, a full phase is no overload
    interval: 1m
    input_series:
      - { series: 'flexdepot_circuit_limit_amperes{circuit="yard",line="L2"}', values: 63x4 }
      - { series: 'flexdepot_circuit_drawn_amperes{circuit="yard",line="L2"}', values: 63 63 63 66 66 }
    alert_rule_test:
      - { alertname: CircuitOverloaded, eval_time: 3m }
      - alertname: CircuitOverloaded
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, circuit: yard, line: L2 }
            exp_annotations: { summary: "The circuit yard is over its limit." }

  - name: CircuitOverloaded, limits in kW count too
    interval: 1m
    input_series:
      - { series: 'flexdepot_circuit_limit_kilowatts{circuit="site"}', values: 100x4 }
      - { series: 'flexdepot_circuit_drawn_kilowatts{circuit="site"}', values: 110 100 100 105 105 }
    alert_rule_test:
      - { alertname: CircuitOverloaded, eval_time: 3m }
      - alertname: CircuitOverloaded
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, circuit: site }
            exp_annotations: { summary: "The circuit site is over its limit." }

  - name: VehiclesAtRisk, a trifle is no risk
    interval: 1m
    input_series:
      - { series: 'flexdepot_energy_at_risk_kilowatthours', values: 0.5x14 12x10 }
    alert_rule_test:
      - { alertname: VehiclesAtRisk, eval_time: 24m }
      - alertname: VehiclesAtRisk
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Vehicles will leave 12 kWh short." }

  - name: ChargersInTrouble, only the kind of trouble that lasts
    interval: 1m
    input_series:
      - { series: 'flexdepot_chargers_in_trouble{trouble="offline"}', values: 2x10 }
      - { series: 'flexdepot_chargers_in_trouble{trouble="fault"}', values: 1 0x9 }
    alert_rule_test:
      - { alertname: ChargersInTrouble, eval_time: 9m }
      - alertname: ChargersInTrouble
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, trouble: offline }
            exp_annotations: { summary: "Chargers in trouble (offline): 2." }

  - name: VehiclesIdle, a slow start is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_vehicles_idle', values: 1x4 0 2x30 }
    alert_rule_test:
      - { alertname: VehiclesIdle, eval_time: 35m }
      - alertname: VehiclesIdle
        eval_time: 36m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Vehicles that are offered power and draw none: 2." }

  - name: NoPlan, one overrun is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_safe_allocation', values: 1 0 1x10 }
    alert_rule_test:
      - { alertname: NoPlan, eval_time: 11m }
      - alertname: NoPlan
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "There is no plan, so the safe allocation is in control." }

  - name: GridMeterSilent, only a site that had a meter
    interval: 1m
    input_series:
      - { series: 'flexdepot_fleet_power_kilowatts{instance="metered"}', values: 5x15 }
      - { series: 'flexdepot_fleet_power_kilowatts{instance="plain"}', values: 5x15 }
      - { series: 'flexdepot_other_power_kilowatts{instance="metered"}', values: 9x9 stale }
    alert_rule_test:
      - { alertname: GridMeterSilent, eval_time: 14m }
      - alertname: GridMeterSilent
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: metered }
            exp_annotations: { summary: "The grid meter has fallen silent." }

  - name: CommitmentShort, at once
    interval: 1m
    input_series:
      - { series: 'flexdepot_commitment_short_kilowatthours', values: 0 30 }
    alert_rule_test:
      - { alertname: CommitmentShort, eval_time: 0m }
      - alertname: CommitmentShort
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The commitment will be missed by 30 kWh." }

  - name: SignalNotFollowed, rounding to amperes is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_target_power_kilowatts', values: 50x25 }
      - { series: 'flexdepot_tracking_error_kilowatts', values: 3x14 -20x10 }
    alert_rule_test:
      - { alertname: SignalNotFollowed, eval_time: 24m }
      - alertname: SignalNotFollowed
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The fleet is far from its signal." }

  - name: MessagesRefused, a stray message is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_messages_refused_total{reason="malformed"}', values: 0 1x9 50 }
    alert_rule_test:
      - { alertname: MessagesRefused, eval_time: 10m }
      - alertname: MessagesRefused
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, reason: malformed }
            exp_annotations: { summary: "Messages are being refused (malformed)." }

  - name: InternalErrors, the first one counts
    interval: 1m
    input_series:
      - { series: 'flexdepot_internal_errors_total', values: 0 0 1 }
    alert_rule_test:
      - { alertname: InternalErrors, eval_time: 1m }
      - alertname: InternalErrors
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The controller met a bug, and logged it." }
