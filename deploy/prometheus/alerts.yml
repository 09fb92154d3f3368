# docs/deploy.md says what to do about each.
groups:
  - name: flexdepot
    rules:
      - alert: ControllerDown
        expr: up{job="flexdepot"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The controller does not answer." }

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

      - alert: CircuitOverloaded
        expr: >-
          flexdepot_circuit_drawn_amperes > 1.02 * flexdepot_circuit_limit_amperes
          or flexdepot_circuit_drawn_kilowatts > 1.02 * flexdepot_circuit_limit_kilowatts
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The circuit {{ $labels.circuit }} is over its limit." }

      - alert: VehiclesAtRisk
        expr: flexdepot_energy_at_risk_kilowatthours > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: 'Vehicles will leave {{ $value | printf "%.0f" }} kWh short.' }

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
