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

  - name: ControlLoopStuck, a slow turn is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_loop_silent_seconds', values: 1 20 80 }
    alert_rule_test:
      - { alertname: ControlLoopStuck, eval_time: 1m }
      - alertname: ControlLoopStuck
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The control loop has stopped running." }

  - name: NotInControl, only where no other alert says why
    interval: 1m
    input_series:
      - { series: 'flexdepot_ready', values: 0x6 }
      - { series: 'flexdepot_broker_connected', values: 0 0 0 1x3 }
      - { series: 'flexdepot_store_ok', values: 1x6 }
      - { series: 'flexdepot_loop_silent_seconds', values: 1x6 }
    alert_rule_test:
      - { alertname: NotInControl, eval_time: 4m }
      - alertname: NotInControl
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The controller is not in control. Its /readyz says why." }

  - name: BridgeDown, a missed scrape is let pass
    interval: 1m
    input_series:
      - { series: 'up{job="flexdepot-bridge"}', values: 1 0 1 0 0 0 }
    alert_rule_test:
      - { alertname: BridgeDown, eval_time: 4m }
      - alertname: BridgeDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: flexdepot-bridge }
            exp_annotations: { summary: "The bridge does not answer, or cannot reach its broker." }

  - name: VehiclesAtRisk, a passing risk is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_sessions_at_risk', values: 1 0 2x5 }
    alert_rule_test:
      - { alertname: VehiclesAtRisk, eval_time: 6m }
      - alertname: VehiclesAtRisk
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Vehicles that may not be ready in time: 2." }

  - name: VehiclesAbsent, at once
    interval: 1m
    input_series:
      - { series: 'flexdepot_vehicles_absent', values: 0 1 }
    alert_rule_test:
      - { alertname: VehiclesAbsent, eval_time: 0m }
      - alertname: VehiclesAbsent
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Vehicles that are overdue to plug in: 1." }

  - name: MeterDistrusted, by name
    interval: 1m
    input_series:
      - { series: 'flexdepot_source_distrusted{source="grid",fault="frozen"}', values: 1x2 }
    alert_rule_test:
      - { alertname: MeterDistrusted, eval_time: 1m }
      - alertname: MeterDistrusted
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, source: grid, fault: frozen }
            exp_annotations: { summary: "The meter grid seems frozen." }

  - name: PartFailing, unless it has an alert of its own
    interval: 1m
    input_series:
      - { series: 'flexdepot_part_failing{part="settings",cause="refused"}', values: 1x5 }
      - { series: 'flexdepot_part_failing{part="store",cause="failing"}', values: 1x5 }
    alert_rule_test:
      - { alertname: PartFailing, eval_time: 4m }
      - alertname: PartFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, part: settings, cause: refused }
            exp_annotations: { summary: "Trouble with settings: refused." }

  - name: BackendAway, a short outage is let pass
    interval: 1m
    input_series:
      - { series: 'flexdepot_bridge_backends{state="away"}', values: 7x10 }
    alert_rule_test:
      - { alertname: BackendAway, eval_time: 9m }
      - alertname: BackendAway
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, state: away }
            exp_annotations: { summary: "Chargers without their OCPP backend: 7." }

  - name: BackendRefuses, at once
    interval: 1m
    input_series:
      - { series: 'flexdepot_bridge_backend_messages{state="refused"}', values: 0 1 }
    alert_rule_test:
      - { alertname: BackendRefuses, eval_time: 0m }
      - alertname: BackendRefuses
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, state: refused }
            exp_annotations: { summary: "Messages that the OCPP backend has refused: 1." }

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
