# docs/deploy.md says what to do about each.
groups:
  - name: flexdepot
    rules:
      - alert: ControllerDown
        expr: up{job="flexdepot"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The controller does not answer." }

      - alert: ControlLoopStuck
        expr: flexdepot_loop_silent_seconds > 60 or flexdepot_bridge_loop_age_seconds > 60
        labels: { severity: critical }
        annotations: { summary: "The control loop has stopped running." }

      - alert: BrokerLost
        expr: flexdepot_broker_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The controller cannot reach its broker." }

      - alert: StoreFailing
        expr: flexdepot_store_ok == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The controller cannot save its state." }

      # For the causes that have no alert of their own, such as a broker that refuses setpoints.
      - alert: NotInControl
        expr: >-
          flexdepot_ready == 0 and flexdepot_broker_connected == 1 and flexdepot_store_ok == 1
          and flexdepot_loop_silent_seconds <= 60
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The controller is not in control. Its /readyz says why." }

      - alert: BridgeDown
        expr: up{job="flexdepot-bridge"} == 0 or flexdepot_bridge_broker_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The bridge does not answer, or cannot reach its broker." }

      - alert: CircuitOverloaded
        expr: >-
          flexdepot_circuit_drawn_amperes > 1.02 * flexdepot_circuit_limit_amperes
          or flexdepot_circuit_drawn_kilowatts > 1.02 * flexdepot_circuit_limit_kilowatts
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The circuit {{ $labels.circuit }} is over its limit." }

      - alert: VehiclesAtRisk
        expr: flexdepot_sessions_at_risk > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Vehicles that may not be ready in time: {{ $value }}." }

      - alert: VehiclesAbsent
        expr: flexdepot_vehicles_absent > 0
        labels: { severity: warning }
        annotations: { summary: "Vehicles that are overdue to plug in: {{ $value }}." }

      - alert: MeterDistrusted
        expr: flexdepot_source_distrusted > 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "The meter {{ $labels.source }} seems {{ $labels.fault }}." }

      - alert: PartFailing
        expr: >-
          flexdepot_part_failing{part!~"loop|store|broker"}
          or flexdepot_part_failing{cause="refusing"}
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Trouble with {{ $labels.part }}: {{ $labels.cause }}." }

      - alert: BackendAway
        expr: flexdepot_bridge_backends{state="away"} > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Chargers without their OCPP backend: {{ $value }}." }

      - alert: BackendRefuses
        expr: flexdepot_bridge_backend_messages{state="refused"} > 0
        labels: { severity: warning }
        annotations: { summary: "Messages that the OCPP backend has refused: {{ $value }}." }

      - alert: ChargersInTrouble
        expr: flexdepot_chargers_in_trouble > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Chargers in trouble ({{ $labels.trouble }}): {{ $value }}." }

      - alert: VehiclesIdle
        expr: flexdepot_vehicles_idle > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "Vehicles that are offered power and draw none: {{ $value }}." }

      - alert: NoPlan
        expr: flexdepot_safe_allocation == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "There is no plan, so the safe allocation is in control." }

      # A site that has no meter never has this series.
      - alert: GridMeterSilent
        expr: >-
          (flexdepot_fleet_power_kilowatts unless flexdepot_other_power_kilowatts)
          and count_over_time(flexdepot_other_power_kilowatts[7d])
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The grid meter has fallen silent." }

      - alert: CommitmentShort
        expr: flexdepot_commitment_short_kilowatthours > 1
        labels: { severity: warning }
        annotations: { summary: 'The commitment will be missed by {{ $value | printf "%.0f" }} kWh.' }

      - alert: SignalNotFollowed
        expr: abs(flexdepot_tracking_error_kilowatts) > 2 + 0.1 * abs(flexdepot_target_power_kilowatts)
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The fleet is far from its signal." }

      - alert: MessagesRefused
        expr: increase(flexdepot_messages_refused_total[15m]) > 10
        labels: { severity: warning }
        annotations: { summary: "Messages are being refused ({{ $labels.reason }})." }

      - alert: InternalErrors
        expr: increase(flexdepot_internal_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "The controller met a bug, and logged it." }
